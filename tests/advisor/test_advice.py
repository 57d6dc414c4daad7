"""Each cause is found, and its advice, once pasted, saves what was predicted."""

import gzip
import json
from itertools import count
from random import Random

import pytest

from keepworth.config.document import Document
from keepworth.stats import wait_sampler
from keepworth.upstream.origins import Origins
from tests.cache.test_refresh import pass_time
from tests.support.origin import Reply

SECONDS = 0.05
TEXT = {"Content-Type": "text/html"}
WHO = {"X-Who": "{few}"}


@pytest.fixture(autouse=True)
def slow_origin(monkeypatch, clock):
    """Each fetch takes the same time on the proxy's clock, and none on ours."""
    send = Origins.send

    async def slowly(self, request):
        response = await send(self, request)
        response.seconds = SECONDS
        clock.advance(SECONDS)
        return response

    monkeypatch.setattr(Origins, "send", slowly)


def path(seen):
    return seen.target.partition("?")[0]


def pages(cc="max-age=600", headers=None, size=0):
    return lambda seen: Reply(path(seen).ljust(size), cc, headers)


def gets(target, headers=None, total=120, pages=8):
    """{page} takes a few values at random, and {n} is new each time."""
    random = Random(0)
    for n in range(total):
        values = {"page": random.randrange(pages), "n": n, "few": random.randrange(3)}
        lines = {name: value.format(**values) for name, value in (headers or {}).items()}
        yield "GET", target.format(**values), lines


async def send(proxy, traffic, gap=0.01):
    """Returns how many requests waited."""
    waited = 0
    for request in traffic:
        waited += not (await proxy.request(*request)).is_hit
        await (pass_time(proxy, gap) if proxy.engine.observer else proxy.settle())
        proxy.clock.advance(gap * (not proxy.engine.observer))
    return waited


async def advice(proxy):
    answer = await proxy.admin("GET", "/advice")
    assert answer.status == 200, answer.text
    return answer.json()["advice"]


async def follow_top_advice(proxy, traffic, tmp_path, gap=0.01):
    traffic = list(traffic)
    before = await send(proxy, traffic, gap)
    top = (await advice(proxy))[0]
    (tmp_path / "k.yaml").write_text(top["paste"])
    pasted = Document(tmp_path / "k.yaml", {}).data
    pasted["cache"] = proxy.settings.get("cache", {}) | pasted.get("cache", {})
    await proxy.purge(all=True)
    await proxy.reload(**pasted)
    assert await advice(proxy) == []
    saved = (before - await send(proxy, traffic, gap)) * SECONDS
    assert top["seconds"] == pytest.approx(saved, rel=0.25)
    assert top["risk"].endswith(".")
    return top


def by_query(seen):
    wanted = [each for each in seen.target.split("&") if "size=" in each]
    return Reply(f"{path(seen)} {wanted}", "max-age=600")


def randomly_packed(seen):
    body = gzip.compress(path(seen).encode(), mtime=seen.number)
    return Reply(body, "max-age=600", {"Content-Encoding": "gzip", "Vary": "Accept-Encoding"})


async def trickle(text):
    for letter in text:
        yield letter.encode()


CASES = {
    "query": (pages(), gets("/shop/{page}?ref={n}"), "query", "ignore_query: [ref]"),
    "one of three": (
        by_query,
        gets("/shop/{page}?a={n}&size={few}&b={n}"),
        *("query", "ignore_query: [a, b]"),
    ),
    "gzip": (
        randomly_packed,
        gets("/shop/{page}?ref={n}", {"Accept-Encoding": "gzip"}),
        *("query", "ignore_query: [ref]"),
    ),
    "cookie": (
        pages(headers={"Vary": "Cookie"}),
        gets("/shop/{page}", {"Cookie": "visit={n}; _ga={n}"}),
        *("cookie", "ignore_cookies: [_ga, visit]"),
    ),
    "set-cookie": (
        lambda seen: Reply(path(seen), "max-age=600", {"Set-Cookie": f"seen={seen.number}"}),
        gets("/shop/{page}"),
        *("set-cookie", "set_cookie: strip"),
    ),
    "no lifetime": (pages(None), gets("/shop/{page}"), "no-lifetime", "default_ttl: 1m"),
    "streamed": (
        lambda seen: Reply(trickle(path(seen))),
        gets("/shop/{page}"),
        *("no-lifetime", "default_ttl: 1m"),
    ),
    "only an etag": (
        lambda seen: Reply(
            path(seen), None, {"ETag": '"1"'}, 304 if "If-None-Match" in seen.headers else 200
        ),
        gets("/shop/{page}"),
        *("no-lifetime", "default_ttl: 1m"),
    ),
    "one behind another": (
        pages(None, {"Set-Cookie": "a=1"}),
        gets("/shop/{page}?gclid={n}", {"Cookie": "_ga={n}"}),
        "set-cookie",
        "ignore_query: [gclid]\nignore_cookies: [_ga]\nset_cookie: strip\ndefault_ttl: 1m",
    ),
}


@pytest.mark.parametrize("case", CASES)
async def test_sharing(proxy, origin, tmp_path, case):
    origin.handler, traffic, cause, setting = CASES[case]
    top = await follow_top_advice(proxy, traffic, tmp_path)
    assert (top["cause"], top["where"], top["setting"]) == (cause, "site.test/shop/", setting)


async def test_a_post_that_reads_but_not_one_that_writes(proxy, origin, tmp_path):
    origin.handler = lambda seen: Reply(b"found " + seen.body if "search" in seen.target else "ok")
    traffic = [
        ("POST", target, {}, b"%d" % (n % 5)) for n in range(60) for target in ("/search", "/like")
    ]
    await send(proxy, traffic[:40])
    assert [each["where"] for each in await advice(proxy)] == ["site.test/search"]
    await proxy.reload(limits={"variants": 9})
    top = await follow_top_advice(proxy, traffic, tmp_path)
    assert (top["cause"], top["setting"]) == ("post", "cache_post: true\ndefault_ttl: 1m")
    assert sum(each.target == "/like" for each in origin.seen) == 20 + 60 + 60


@pytest.mark.parametrize(
    ("cc", "objects", "setting"),
    [
        ("max-age=5", 12, "stale_while_revalidate: 10s"),
        ("max-age=5, must-revalidate", 2, "refresh: true"),
    ],
)
async def test_expiry(proxy, origin, tmp_path, cc, objects, setting):
    origin.handler = pages(cc)
    top = await follow_top_advice(proxy, gets("/news/{page}", None, 500, objects), tmp_path, 0.2)
    assert (top["cause"], top["where"], top["setting"]) == ("expiry", "site.test/news/", setting)


@pytest.mark.parametrize(
    ("headers", "cache", "objects", "cause"),
    [
        (None, {"memory": "1MiB"}, 60, "memory"),
        (TEXT, {"memory": "1MiB"}, 60, "uncompressed"),
        (None, {"memory": "1MiB", "max_object": "10KiB"}, 5, "too-large"),
    ],
)
async def test_room(start_proxy, origin, tmp_path, headers, cache, objects, cause):
    origin.handler = pages(headers=headers, size=50_000)
    proxy = await start_proxy(cache=cache)
    traffic = gets("/files/{page}", {"Accept-Encoding": "gzip"}, 300, objects)
    top = await follow_top_advice(proxy, traffic, tmp_path)
    assert (top["cause"], top["where"]) == (cause, "site.test/files/")


async def test_the_shadows_judge_memory_once_the_sample_has_gaps(
    start_proxy, origin, tmp_path, monkeypatch
):
    monkeypatch.setattr(wait_sampler, "_MOST_SAVED", 50)
    origin.handler = pages(size=20_000)
    proxy = await start_proxy(cache={"memory": "1MiB"})
    top = await follow_top_advice(proxy, gets("/files/{page}", None, 900, 120), tmp_path)
    assert (top["setting"], "shadow" in top["evidence"]) == ("cache: {memory: 4MiB}", True)


async def test_purges_are_not_taken_for_a_lack_of_memory(start_proxy, origin):
    origin.handler = pages(size=50_000)
    proxy = await start_proxy(cache={"memory": "1MiB"})
    await send(proxy, gets("/once/{n}", total=40))
    await send(proxy, [(method, "/a") for _ in range(30) for method in ("GET", "PUT")])
    assert await advice(proxy) == []


@pytest.mark.parametrize(
    ("handler", "headers", "cause"),
    [
        (pages(headers={"Vary": "User-Agent"}), {"User-Agent": "{n}"}, "vary"),
        (pages(headers={"Vary": "*"}), None, "vary"),
        (pages("no-store"), None, "no-lifetime"),
        (pages(headers={"Vary": "Cookie"}), {"Cookie": "sessionid={n}"}, "cookie"),
    ],
)
async def test_what_only_the_origin_can_mend(proxy, origin, handler, headers, cause):
    origin.handler = handler
    await send(proxy, gets("/shop/{page}", headers))
    (found,) = await advice(proxy)
    assert (found["cause"], found["setting"]) == (cause, None)
    assert found["seconds"] == pytest.approx(112 * SECONDS)


def echo(name, cc=None, headers=None):
    return lambda seen: Reply(f"{path(seen)} {seen.headers.get(name)}", cc, headers)


def one_in_forty(seen):
    return Reply(f"{path(seen)} {seen.headers['Cookie'] == 'visit=39'}", None)


@pytest.mark.parametrize(
    ("handler", "target", "headers"),
    [
        (echo("Cookie"), "/me/{page}", {"Cookie": "who={few}"}),
        (echo("Cookie", "max-age=60", {"Vary": "Cookie"}), "/me/{page}", {"Cookie": "_ga={n}"}),
        (echo("X-Who"), "/me/{page}", {"X-Who": "{few}"}),
        (echo("User-Agent"), "/me/{page}", {"User-Agent": "{few}"}),
        (echo("Cookie", "max-age=60", {"Set-Cookie": "a=1"}), "/me/{page}", {"Cookie": "a={few}"}),
        (one_in_forty, "/me/{page}", {"Cookie": "visit={n}"}),
        (lambda seen: Reply(f"token {seen.number}"), "/form/{page}", None),
        (lambda seen: Reply(seen.target, "max-age=60"), "/find?q={n}", None),
        (pages("private"), "/me/{page}", None),
        (pages(None), "/me/{page}", {"Authorization": "Bearer {few}"}),
        (pages(), "/files/{page}?X-Amz-Signature={n}", None),
        (pages(), "/files/{page}?access_token={n}", None),
    ],
)
async def test_what_differs_by_caller_is_never_shared(proxy, origin, handler, target, headers):
    origin.handler = handler
    await send(proxy, gets(target, headers))
    assert await advice(proxy) == []


async def test_callers_who_come_one_after_another_are_not_a_change_with_time(proxy, origin):
    origin.handler = echo("X-Who")
    await send(proxy, [("GET", "/me/", {"X-Who": who}) for who in "ab" for _ in range(20)])
    assert await advice(proxy) == []


async def test_a_page_that_changes_with_time_may_be_shared(proxy, origin):
    origin.handler = lambda seen: Reply(f"{path(seen)} {seen.number > 60}")
    await send(proxy, gets("/news/{page}", {"User-Agent": "{n}"}))
    assert [each["setting"] for each in await advice(proxy)] == ["default_ttl: 1m"]


async def test_a_personal_section_is_left_out_and_the_rest_is_ranked(proxy, origin):
    def site(seen):
        who = seen.headers.get("Cookie") if "/me/" in seen.target else ""
        return Reply(f"{path(seen)} {who}", None if "/api/" in seen.target else "max-age=600", vary)

    origin.handler, vary = site, {"Vary": "Cookie"}
    await send(proxy, gets("/shop/all/{page}", {"Cookie": "visit={n}"}, 80))
    await send(proxy, gets("/shop/me/{page}", {"Cookie": "visit={n}"}, 80))
    await send(proxy, gets("/api/{page}", None, 40))
    await send(proxy, gets("/blog/{page}?ref={n}", None, 120))
    assert [(each["where"], each["cause"]) for each in await advice(proxy)] == [
        ("site.test/blog/", "query"),
        ("site.test/shop/all/", "cookie"),
        ("site.test/api/", "no-lifetime"),
    ]


async def test_one_line_serves_a_whole_site(proxy, origin, tmp_path):
    origin.handler = pages()
    top = await follow_top_advice(proxy, gets("/post-{page}/?ref={n}", pages=20), tmp_path)
    assert (top["where"], top["match"]) == ("site.test/", "{host: site.test}")


async def test_a_routes_own_settings_are_kept(start_proxy, origin):
    origin.handler = pages()
    proxy = await start_proxy({"match": {"path_regex": "p"}, "ignore_query": ["a*"]})
    await send(proxy, gets("/shop/{page}?ab={n}&ref={n}"))
    (found,) = await advice(proxy)
    assert (found["setting"], found["route"]) == ('ignore_query: ["a*", ref]', 0)
    assert found["match"] == "{host: site.test, path_prefix: /shop/, path_regex: p}"
    assert "just above routes[0]" in found["paste"]


@pytest.mark.parametrize("name", ["a]%20%23", "$%7BHOME%7D", "null", "%22'%5C", "%C3%A9", "ids[]"])
async def test_names_and_paths_stay_text(proxy, origin, tmp_path, name):
    origin.handler = pages()
    traffic = gets("/%0A%1B%FF*${{x}}/{page}?" + name + "={n}", total=30, pages=2)
    assert (await follow_top_advice(proxy, traffic, tmp_path))["paste"].count("\n") == 3


@pytest.mark.parametrize("name", ["a*", "%1B[2J", "%0Abypass:"])
async def test_a_name_that_no_setting_can_hold_is_not_suggested(proxy, origin, name):
    origin.handler = pages()
    await send(proxy, gets(f"/shop/{{page}}?{name}={{n}}", total=30, pages=2))
    assert await advice(proxy) == []


async def test_the_sample_holds_no_secret(proxy, origin):
    origin.handler = pages(None, {"Set-Cookie": "id=SECRET", "Vary": "X-Key", "ETag": '"SECRET"'})
    secrets = {"Cookie": "id=SECRET; SECRET", "Authorization": "SECRET", "X-Key": "SECRET"}
    await proxy.get("/a?token=SECRET&SECRET", secrets)
    await proxy.request("POST", "/a", secrets, b"SECRET")
    records = [each for batch in proxy.engine.waits.sample().batches for each in batch.records]
    assert len(records) == 2
    assert b"SECRET" not in b"".join(records)


async def test_heavy_traffic_is_sampled_in_bursts_and_scaled_up(start_proxy, origin, monkeypatch):
    monkeypatch.setattr(wait_sampler, "_MOST_SAVED", 100)
    monkeypatch.setattr(wait_sampler, "_BURST", 50)
    origin.handler, proxy = pages(), await start_proxy()
    await send(proxy, gets("/shop/{page}?ref={n}", total=600, pages=3), 0)
    answer = (await proxy.admin("GET", "/advice")).json()
    assert (answer["waiting_requests"], answer["sampled_requests"] < 350) == (600, True)
    assert answer["advice"][0]["seconds"] == pytest.approx(597 * SECONDS, rel=0.05)


async def test_the_sample_is_bounded(proxy, origin):
    proxy.engine.waits = wait_sampler.WaitSampler(proxy.engine.memory, proxy.clock, 64 * 1024)
    names = count()
    await send(proxy, [("GET", f"/{next(names)}" + "x" * 1000) for _ in range(200)])
    assert sum(len(r) for each in proxy.engine.waits.sample().batches for r in each.records) < 2**16


async def test_it_can_be_turned_off(start_proxy):
    proxy = await start_proxy(admin={"advice": False})
    answer = await proxy.admin("GET", "/advice")
    assert (proxy.engine.waits, answer.status) == (None, 404)
    assert "admin.advice is off" in json.loads(answer.body)["error"]


def moved(name):
    return lambda seen: Reply("Moved", "max-age=600", {"Location": f"/{seen.number}", **name}, 301)


def for_any_origin(seen):
    headers = {"Vary": "Origin", "Access-Control-Allow-Origin": seen.headers["Origin"]}
    return Reply(path(seen), "max-age=600", headers)


@pytest.mark.parametrize(
    ("handler", "target", "headers"),
    [
        (moved({}), "/go/{page}?to={n}", None),
        (moved({"Vary": "Cookie"}), "/me/{page}", {"Cookie": "who={n}"}),
        (lambda seen: Reply("", None, {"Location": seen.headers["X-Who"]}, 301), "/me/{page}", WHO),
        (lambda seen: Reply("", "max-age=60", {"X-File": seen.target}), "/get/{page}?f={n}", None),
        (lambda seen: Reply("No such item", "max-age=60", None, 404), "/item/{page}?id={n}", None),
        (for_any_origin, "/api/{page}", {"Origin": "https://{n}.test"}),
    ],
)
async def test_equal_bodies_that_are_not_the_answer_prove_nothing(
    proxy, origin, handler, target, headers
):
    origin.handler = handler
    await send(proxy, gets(target, headers))
    assert await advice(proxy) == []


async def test_a_redirect_that_may_depend_on_a_parameter_is_left_out(proxy, origin):
    origin.handler = lambda seen: (moved({}) if "/go" in seen.target else pages())(seen)
    for target in ("/a/{page}?to={n}", "/b/{page}?to={n}", "/go/{page}?to={n}"):
        await send(proxy, gets(target, total=40))
    assert sorted(each["where"] for each in await advice(proxy)) == ["site.test/a/", "site.test/b/"]


@pytest.mark.parametrize("target", ["/orders/{n}", "/account/"])
async def test_a_cookie_stays_where_it_got_a_private_page(proxy, origin, target):
    public = pages(headers={"Vary": "Cookie"})
    origin.handler = lambda seen: (public if "/s-" in seen.target else pages("private"))(seen)
    for section in ("/s-a/{page}", "/s-b/{page}"):
        await send(proxy, gets(section, total=30))
        await send(proxy, gets(section, {"Cookie": "sessionid={n}"}, 60))
    await send(proxy, gets(target, {"Cookie": "sessionid=1"}, 5))
    places = sorted(each["where"] for each in await advice(proxy))
    assert places == ["site.test/s-a/", "site.test/s-b/"]


@pytest.mark.parametrize(
    ("target", "headers"),
    [("/enter", {"Set-Cookie": "sessionid=1"}), ("/cart/add", None), ("/api/sendMail", None)],
)
async def test_a_post_that_shows_signs_of_acting_is_not_cached(proxy, origin, target, headers):
    origin.handler = lambda seen: Reply(b"done for " + seen.body, None, headers)
    await send(proxy, [("POST", target, {}, b"%d" % (n % 5)) for n in range(40)])
    assert await advice(proxy) == []


async def test_every_spelling_of_a_parameter_is_one_parameter(proxy, origin):
    origin.handler = lambda seen: Reply(seen.target.partition("&")[0], "max-age=600")
    await send(proxy, gets("/item?id={few}&%69d={n}"))
    assert await advice(proxy) == []


async def test_the_pasted_route_still_keeps_members_out_of_the_cache(start_proxy, origin, tmp_path):
    origin.handler = echo("Cookie", "max-age=600")
    own = {"bypass_cookies": ["member*"]}
    proxy = await start_proxy(own)
    await send(proxy, gets("/shop/{page}?ref={n}"))
    (tmp_path / "k.yaml").write_text((await advice(proxy))[0]["paste"])
    await proxy.reload(routes=[*Document(tmp_path / "k.yaml", {}).data["routes"], own])
    await proxy.get("/shop/new", {"Cookie": "member=ann"})
    assert "ann" not in (await proxy.get("/shop/new")).text
