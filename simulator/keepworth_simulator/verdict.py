"""Recommends a policy and a size, and shows how much the figures rest on what a log leaves out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, sqrt

from keepworth_simulator.runs import Experiment, Result, Run

_MIB = 2**20
# Nobody runs a proxy with less, however small the site.
_USUAL_SIZES = [64 * _MIB * 4**n for n in range(5)]
LIFETIMES = 60.0, 3600.0, inf
# What the choice is made for, where the log gives no lifetime.
ASSUMED_LIFETIME = 3600.0
# The smallest memory that gets this much of the best saving is enough.
_ENOUGH = 0.9
# A policy listed earlier wins unless a later one saves this much more.
_MARGIN = 1.005
# A lead over LRU of less than this is not worth a word.
_NOTICEABLE = 0.03
_PRECISION = 1.1


@dataclass(frozen=True, slots=True)
class Scenario:
    """A `lifetime` of None stands for those that the trace has."""

    lifetime: float | None
    chosen: Result
    lru: Result
    refreshed: Result | None


@dataclass(frozen=True, slots=True)
class Verdict:
    """The choice was made for `main`. `lru_memory` is what LRU needs to save as much there, or
    None if no memory would do."""

    main: Scenario
    scenarios: list[Scenario]
    refresh_budget: float
    lru_memory: int | None
    could_use_more: bool

    @property
    def policy_matters(self) -> bool:
        return _is_ahead(self.main)

    @property
    def matters_at(self) -> list[Scenario]:
        return list(filter(_is_ahead, self.scenarios))


def usual_sizes(experiment: Experiment) -> list[int]:
    """Up to the first that holds everything."""
    enough = next((each for each in _USUAL_SIZES if _holds_all(experiment, each)), inf)
    return [each for each in _USUAL_SIZES if each <= enough]


def judge(
    experiment: Experiment,
    policies: Sequence[str],
    sizes: Sequence[int],
    refresh_budget: float,
    report: Callable[[float], None] = lambda done: None,
) -> Verdict:
    """`experiment` must use memory as the proxy does. The first policy chooses the size."""
    assumed = ASSUMED_LIFETIME if experiment.trace.unknown_lifetimes() else None
    done: dict[Run, Result] = {}

    def results(runs: list[Run]) -> list[Result]:
        if new := [each for each in dict.fromkeys(runs) if each not in done]:
            done.update(zip(new, experiment.run_all(new, report), strict=True))
        return [done[each] for each in runs]

    by_size = results([Run(policies[0], each, assumed, 0) for each in sizes])
    most = max(each.saves for each in by_size)
    memory = min(each.memory for each in by_size if each.saves >= _ENOUGH * most)
    entrants = policies[:1] if _holds_all(experiment, memory) else policies
    rivals = results([Run(each, memory, assumed, 0) for each in entrants])
    best = max(each.saves for each in rivals)
    policy = next(each.policy for each in rivals if each.saves * _MARGIN >= best)

    lifetimes = list(dict.fromkeys([*([] if assumed else [None]), *LIFETIMES]))
    runs = {
        each: [
            *([Run(policy, memory, each, refresh_budget)] if each != inf else []),
            Run(policy, memory, each, 0),
            Run("lru", memory, each, 0),
        ]
        for each in lifetimes
    }
    results([run for each in runs.values() for run in each])
    scenarios = []
    for lifetime, each in runs.items():
        *refreshed, chosen, lru = results(each)
        scenarios.append(Scenario(lifetime, chosen, lru, refreshed[0] if refreshed else None))
    main = scenarios[lifetimes.index(assumed)]
    needed = _lru_needs(experiment.varied(assumed, 0), main.chosen) if _is_ahead(main) else memory
    could_use_more = memory == max(sizes) and not _holds_all(experiment, memory)
    return Verdict(main, scenarios, refresh_budget, needed, could_use_more)


def _is_ahead(scenario: Scenario) -> bool:
    return scenario.chosen.saves - scenario.lru.saves >= _NOTICEABLE


def _holds_all(experiment: Experiment, memory: int) -> bool:
    trace, room = experiment.trace, experiment.room_in(memory)
    return trace.unique_bytes + trace.objects * room.overhead <= room.capacity


def _lru_needs(experiment: Experiment, choice: Result) -> int | None:
    low, high = choice.memory, 4 * choice.memory
    everything = 16 * (
        experiment.trace.unique_bytes + experiment.trace.objects * experiment.room_in(low).overhead
    )
    while experiment.run("lru", high).saves < choice.saves:
        if high > everything:
            return None
        low, high = high, 4 * high
    while high > low * _PRECISION + 1:
        middle = round(sqrt(low * high))
        is_enough = experiment.run("lru", middle).saves >= choice.saves
        low, high = (low, middle) if is_enough else (middle, high)
    return high
