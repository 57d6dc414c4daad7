"""Many replays of one trace, on all cores."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from dataclasses import dataclass, replace
from itertools import islice
from math import fsum, inf
from typing import Any, NamedTuple

from keepworth_simulator.bound import bound
from keepworth_simulator.refreshing import replay_refreshing
from keepworth_simulator.replay import STALE_HIT, Ratios, Room, ratios, replay
from keepworth_simulator.trace import Price, Trace

BOUND = "bound"

# Workers are forked, so they share the parent's trace instead of getting a copy.
_inherited: dict[str, Any] = {}


class Run(NamedTuple):
    """The last two are for `Experiment.varied`."""

    policy: str
    memory: int
    lifetime: float | None = None
    refresh_budget: float | None = None


@dataclass(frozen=True, slots=True)
class Result:
    """`refresh_cost_ratio` is the cost of the refreshes over the cost with no cache."""

    policy: str
    memory: int
    ratios: Ratios
    refresh_cost_ratio: float = 0.0

    @property
    def origin_cost_ratio(self) -> float | None:
        """The cost of all fetches, refreshes included, over the cost with no cache."""
        saved = self.ratios.cost_savings_ratio
        return None if saved is None else 1 - saved + self.refresh_cost_ratio

    @property
    def saves(self) -> float:
        return self.ratios.cost_savings_ratio or 0.0

    @property
    def is_bound(self) -> bool:
        return is_bound(self.policy)


def is_bound(spec: str) -> bool:
    return spec.strip().lower() == BOUND


@dataclass(frozen=True, slots=True)
class Experiment:
    trace: Trace
    price: Price
    room_in: Callable[[int], Room] = Room
    warm_up: int = 0
    processes: int | None = None
    refresh_budget: float = 0.0

    def run(self, policy: str, memory: int, advance: Callable[[int], None] | None = None) -> Result:
        trace, price, room = self.trace, self.price, self.room_in(memory)
        if is_bound(policy):
            found = bound(trace, room, price, self.warm_up)
            if advance is not None:
                advance(len(trace))
            return Result(policy, memory, found)
        spent = 0.0
        if self.refresh_budget and trace.ttls:
            run = replay_refreshing(trace, policy, room, price, self.refresh_budget, advance)
            hits, spent = run.hits, run.cost_after(self.warm_up)
        else:
            hits = replay(trace, policy, room, price, advance)
        if STALE_HIT in hits:
            costs = islice(zip(trace.costs(price), hits, strict=True), self.warm_up, None)
            spent += fsum(cost for cost, hit in costs if hit == STALE_HIT)
        spent = spent and spent / (fsum(islice(trace.costs(price), self.warm_up, None)) or inf)
        return Result(policy, memory, ratios(trace, hits, price, self.warm_up), spent)

    def varied(self, lifetime: float | None, refresh_budget: float | None) -> "Experiment":
        """None leaves either as it is."""
        trace = self.trace if lifetime is None else self.trace.with_lifetime(lifetime)
        budget = self.refresh_budget if refresh_budget is None else refresh_budget
        return replace(self, trace=trace, refresh_budget=budget)

    def run_all(
        self,
        runs: Sequence[Run | tuple[str, int]],
        report: Callable[[float], None] = lambda done: None,
    ) -> list[Result]:
        """`report` is told the share that is done, a few times a second."""
        context = multiprocessing.get_context("fork")
        done, total = context.Value("q", 0), len(runs) * len(self.trace)
        _inherited.update(experiment=self, done=done)
        processes = min(len(runs), self.processes or _cores())
        with ProcessPoolExecutor(processes, context, _die_on_interrupt) as pool:
            futures = [pool.submit(_work, Run(*each)) for each in runs]
            while wait(futures, timeout=0.2).not_done:
                report(done.value / total)
        _inherited.clear()
        return [each.result() for each in futures]


def _work(run: Run) -> Result:
    done = _inherited["done"]

    def advance(requests: int) -> None:
        with done.get_lock():
            done.value += requests

    experiment: Experiment = _inherited["experiment"]
    return experiment.varied(run.lifetime, run.refresh_budget).run(run.policy, run.memory, advance)


def _die_on_interrupt() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
