import asyncio
import json
from dataclasses import astuple
from itertools import count
from random import Random

import pytest

from keepworth_policies.lru import Lru
from keepworth_simulator import workloads
from keepworth_simulator.bound import bound
from keepworth_simulator.replay import Ratios, Room, ratios, replay
from keepworth_simulator.runs import Experiment
from keepworth_simulator.trace import LATENCY, Price
from keepworth_simulator.verdict import judge
from tests.support.origin import Reply
from tests.support.programs import keepworth


def test_a_policy_learns_only_the_cost_of_a_miss_and_a_hit_saves_its_own():
    class Spy(Lru):
        def on_hit(self, item, now):
            known.append(item.cost)

    known, latencies = [], count(1)
    trace = workloads.trace_of([0, 0, 1, 0], lambda key: 10 + 60 * key, lambda _: next(latencies))
    hits = replay(trace, Spy(), Room(100), LATENCY)
    assert (list(hits), known) == ([0, 1, 0, 1], [1, 1])
    assert ratios(trace, hits, LATENCY) == Ratios(0.5, 0.2, 0.6, 0.6)
    assert ratios(trace, hits, Price("sum", 1, 1), warm_up=2).cost_savings_ratio == 5 / 9


def test_an_object_is_fresh_while_its_age_is_under_its_ttl():
    trace = workloads.trace_of([0] * 7, ttl=lambda key: 3)
    assert list(replay(trace, "lru", Room(1), LATENCY)) == [0, 1, 1, 0, 1, 1, 0]


def test_the_bound_takes_the_last_gap_in_part():
    # A budget of 6 covers two of the three gaps of 3.
    trace = workloads.trace_of([0, 1, 2, 0, 1, 2], latency=lambda key: 2**key)
    assert astuple(bound(trace, Room(1), LATENCY)) == pytest.approx((2 / 6, 2 / 6, 6 / 14, 6 / 14))


def test_no_policy_passes_the_bound_and_the_verdict_is_true():
    experiment = Experiment(workloads.web_trace(workloads.zipf(500, 0.8, 5000)), LATENCY)
    *real, most = experiment.run_all([(name, 500_000) for name in ("lru", "luv", "gdsf", "bound")])
    for each in real:
        assert all(map(float.__lt__, astuple(each.ratios), astuple(most.ratios)))
    verdict = judge(experiment, ["luv", "gdsf"], [500_000], 0.1)
    enough, less = (experiment.run("lru", int(verdict.lru_memory / by)).saves for by in (1, 1.2))
    assert less < verdict.main.chosen.saves <= enough


@pytest.mark.parametrize("policy", ["lru", "luv"])
async def test_replaying_the_proxys_own_log_gives_its_hits(start_proxy, origin, tmp_path, policy):
    def handler(seen):
        number = int(seen.target[1:])
        if "If-None-Match" in seen.headers:
            return Reply(status=304)
        cc = {0: "no-store", 1: "no-cache"}.get(number % 10, "max-age=600")
        vary = {"Vary": "X-A"} if number % 7 == 0 else {}
        return Reply(bytes(500 + number * 97), cc, {"ETag": '"1"', **vary})

    origin.handler, log, random = handler, tmp_path / "log", Random(1)
    proxy = await start_proxy(access_log=str(log), cache={"memory": 100_000, "policy": policy})
    for key in workloads.zipf(80, 0.7, 700):
        await proxy.get(f"/{key}", {"X-A": random.randrange(2)})
    live = await proxy.metrics()
    await proxy.shut_down()
    arguments = ("--json", "--as-proxy", "--cost=column", "--memory=100000", f"--policy={policy}")
    output = json.loads((await asyncio.to_thread(keepworth, "replay", log, *arguments)).stdout)
    assert live["evictions_total:capacity"] > 100
    assert (output["requests"], output["skipped_lines"]) == (700, 0)
    for name in ("hit_ratio", "byte_hit_ratio"):
        assert output["results"][0][name] == pytest.approx(live[name])
