import json
import re

import pytest

from keepworth.config.loading import Sources
from keepworth_simulator import workloads
from tests.support.origin import Reply
from tests.support.programs import chromium, keepworth

TINY = "time,key,size\n1,a,10\n2,b,30\n3,a,10\nbroken\n"


def test_json_from_standard_input():
    result = keepworth("replay", "-", "--json", "--policy", "LRU", "--memory", "100%", input=TINY)
    ratios = {
        "hit_ratio": 1 / 3,
        "byte_hit_ratio": 0.2,
        "delay_savings_ratio": None,
        "cost_savings_ratio": 1 / 3,
        "origin_cost_ratio": 1 - 1 / 3,
    }
    output = json.loads(result.stdout)
    assert "for ever" in output.pop("assumptions")[1]
    assert output == {
        "requests": 3,
        "objects": 2,
        "unique_bytes": 40,
        "origin_seconds": None,
        "latency_fields": [],
        "verdict": None,
        "skipped_lines": 1,
        "left_out_lines": {},
        "results": [{"policy": "LRU", "memory_bytes": 40, "cost": "requests", **ratios}],
    }
    assert "no latency" in result.stderr
    assert "'broken'" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-", "--cost", "latency"], "no latency"),
        (["-", "--cost", "latncy"], "did you mean 'latency'"),
        (["-", "--policy", "lvu"], "did you mean"),
        (["-", "--memory", "lots"], "not a size"),
        (["-", "--ttl", "soon"], "--ttl: 'soon' is not a duration"),
        (["-", "--ttl", "-5"], "--ttl: '-5' is not a duration"),
        (["-", "--refresh", "10"], "write 10% or 0.1"),
        (["-", "--refresh", "1"], "write 10% or 0.1"),
        (["-", "--refresh", "nan%"], "not a budget"),
        (["-", "--warm-up", "3"], "leaves none"),
        (["-", "--log-format", "$status"], "needs one of $msec"),
        (["absent.log"], "absent.log: No such file"),
        (["a.log", "--html", "a.log"], "one of the traces"),
    ],
)
def test_bad_input_is_named(arguments, message):
    result = keepworth("replay", *arguments, input=TINY)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr


POLLED = "time,key,size\n" + "".join(f"{25 * number},a,10\n" for number in range(200))
ONE_RUN = ("replay", "-", "--policy", "lru", "--memory", "100%")


def test_refreshing_spares_clients_and_is_paid_for_by_the_origin():
    def run(*arguments):
        output = keepworth(*ONE_RUN, "--json", "--ttl", "1m", *arguments, input=POLLED).stdout
        (result,) = json.loads(output)["results"]
        return result["cost_savings_ratio"], result["origin_cost_ratio"]

    assert run() == pytest.approx((133 / 200, 67 / 200))
    saved, origin_cost = run("--refresh", "10%")
    assert saved > 0.95
    assert 67 / 200 <= origin_cost <= 1.1 * 67 / 200


def test_the_table_shows_the_origins_cost():
    output = keepworth(*ONE_RUN, "--ttl", "60", "--refresh", "0.2", input=POLLED).stdout
    assert "origin cost" in output
    assert "refresh: {budget: 20%}" in output


def test_refreshing_with_no_lifetimes_says_what_is_missing():
    result = keepworth(*ONE_RUN, "--refresh", "true", input=POLLED)
    assert ("give --ttl" in result.stderr, "refresh:" in result.stdout) == (True, False)


def test_the_recommendation_loads_and_the_page_shows_curves(tmp_path):
    trace, path = workloads.web_trace(workloads.zipf(400, 0.9, 3000)), tmp_path / "<b>.csv"
    rows = zip(trace.times, trace.keys, trace.sizes, trace.latencies, strict=True)
    path.write_text(
        "time,key,size,latency_ms\n" + "".join(f"{t},{k},{s},{d}\n" for t, k, s, d in rows)
    )
    output = keepworth("replay", path, "--html", tmp_path / "page.html").stdout
    assert "The policy hardly matters here." in output
    (tmp_path / "k.yaml").write_text(output[output.index("cache:\n") :])
    assert Sources(tmp_path / "k.yaml", {"origin": "a.test"}, {}).load().cache.policy.name != "lru"
    page = chromium((tmp_path / "page.html").as_uri(), tmp_path / "profile")
    assert (page.count("<svg"), "bound: " in page, "<b>" in page) == (3, True, False)


def test_the_verdict_is_the_proxys_and_shows_what_it_rests_on():
    output = keepworth("replay", "-", input=POLLED).stdout
    verdict = " ".join(output.partition("Verdict")[2].split())
    assert verdict.startswith(
        "If every response can be cached and stays fresh for 1 hour, the proxy with 64 MiB and "
        "auto saves 99.0% of the requests, and with LRU 99.0%. The policy hardly matters here."
    )
    assert re.search(r"1 minute 66.5% 66.5% 9\d.\d% 1 hour 99.0% .* for ever 99.5%", verdict)
    assert "every GET is taken to be cacheable" in verdict


def test_a_policys_lead_is_claimed_only_with_the_proxys_overhead():
    trace = workloads.web_trace(workloads.zipf(1500, 0.7, 6000))
    rows = enumerate(zip(trace.keys, trace.latencies, strict=True))
    log = "time,key,size,latency_ms\n" + "".join(f"{n / 9},{k},100,{d}\n" for n, (k, d) in rows)
    runs = "replay", "-", "--policy", "gdsf", "--policy", "lru", "--memory", "200KiB"
    gdsf, lru = json.loads(keepworth(*runs, "--json", "--as-proxy", input=log).stdout)["results"]
    figures = gdsf["cost_savings_ratio"], lru["cost_savings_ratio"]
    output = keepworth(*runs, input=log).stdout
    assert "gdsf saves {:.1%} of the origin's time, and with LRU {:.1%}".format(*figures) in output
    assert "LRU would need" in output


def combined(number, target):
    when = f"04/Mar/2025:10:{number // 6:02}:{number % 6}0 +0000"
    return f'a.test:80 192.0.2.1 - - [{when}] "GET {target} HTTP/1.1" 200 500 "-" "x" 0.100\n'


@pytest.mark.parametrize(
    ("settings", "saved", "origin_cost"),
    [
        ("routes: [{ignore_query: [ref]}]", 59, 1),
        ("routes: [{match: {host: b.test}, ignore_query: [ref]}]", 0, 60),
        ("routes: [{match: {host: a.test}, keep_query: [], default_ttl: 1m}]", 50, 10),
        ("routes: [{keep_query: [], force_ttl: 1m, stale_while_revalidate: 1m}]", 59, 10),
        ("routes: [{match: {path_prefix: /p}, bypass: true}, {keep_query: []}]", 0, 60),
        ("routes: [{keep_query: []}]\ncache: {max_object: 100}", 0, 60),
    ],
)
def test_a_files_routes_apply(tmp_path, settings, saved, origin_cost):
    (tmp_path / "k.yaml").write_text(settings)
    log = "".join(combined(n, f"/page?ref={n}") for n in range(60))
    ran = keepworth("replay", "-", "-c", tmp_path / "k.yaml", "--json", "--policy=lru", input=log)
    output = json.loads(ran.stdout)
    (result,) = output["results"]
    assert (result["memory_bytes"], output["origin_seconds"]) == (2**28, pytest.approx(6))
    assert result["cost_savings_ratio"] == pytest.approx(saved / 60)
    assert result["origin_cost_ratio"] == pytest.approx(origin_cost / 60)


async def test_a_change_tried_on_the_proxys_own_log_comes_true(start_proxy, origin, tmp_path):
    async def hits(**settings):
        proxy = await start_proxy(**settings)
        answers = [await proxy.get(f"/{kind}?ref={n}") for n in range(10) for kind in "ab"]
        await proxy.shut_down()
        return sum(each.is_hit for each in answers)

    origin.handler = lambda seen: Reply("page", "private" if "b" in seen.target else None)
    route = {"ignore_query": ["ref"], "default_ttl": 60, "compress": True}
    assert await hits(access_log=str(tmp_path / "log")) == 0
    (tmp_path / "k.yaml").write_text(json.dumps({"routes": [route]}))
    ran = keepworth("replay", tmp_path / "log", "-c", tmp_path / "k.yaml", "--json")
    assert json.loads(ran.stdout)["results"][0]["hit_ratio"] * 20 == await hits(route=route) == 9
    assert "not replayed: compress" in ran.stderr


def test_the_verdict_names_the_lifetime_that_was_given():
    output = keepworth("replay", "-", "--ttl", "90s", "--policy", "lru", input=POLLED).stdout
    assert "stay fresh for 90s, the proxy with" in output.partition("Verdict")[2]


def test_a_file_that_caches_nothing_is_remarked_on(tmp_path):
    (tmp_path / "k.yaml").write_text("routes: [{bypass: true}]")
    log = "".join(combined(number, "/a") for number in range(9))
    result = keepworth("replay", "-", "-c", tmp_path / "k.yaml", "--policy", "lru", input=log)
    assert "9 of the 9 requests could not be cached" in result.stdout
