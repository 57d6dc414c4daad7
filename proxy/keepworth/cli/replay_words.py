"""Replay's verdict as sentences, a table and YAML, each figure beside what it assumes."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, inf
from typing import Any, NamedTuple

from keepworth.config.values import format_size
from keepworth_simulator.runs import Experiment
from keepworth_simulator.trace import STATED, UNCACHEABLE, Trace
from keepworth_simulator.verdict import Scenario, Verdict

# What the proxy charges for an entry with a usual key and headers.
OVERHEAD = 1400

_UNITS = {"latency": "the origin's time", "requests": "the requests", "bytes": "the bytes"}
_LIFETIMES = {None: "as given", 60.0: "1 minute", 3600.0: "1 hour", inf: "for ever"}


class Assumptions(NamedTuple):
    """A sentence about each, or none where the log leaves no doubt."""

    caching: str
    lifetime: str


def assumptions(trace: Trace, ttl: str | None, has_config: bool) -> Assumptions:
    """Behind the results. `ttl` is the flag's text."""
    caching = lifetime = ""
    if not trace.sent:
        every = "every GET that no route bypasses" if has_config else "every GET"
        caching = (
            f"The log does not say what may be cached, so {every} is taken to be cacheable and the "
            "same for all visitors. Responses that are private, set a cookie or get no lifetime "
            "would save nothing."
        )
    elif has_config:
        caching = "The log does not show cookies, which may keep more from being shared."
    if ttl is not None or trace.unknown_lifetimes():
        lifetime = f"Responses with no known lifetime are taken to stay fresh for {ttl or 'ever'}."
    return Assumptions(caching, lifetime)


@dataclass(frozen=True)
class VerdictWords:
    verdict: Verdict
    experiment: Experiment
    assumed: Assumptions
    # The text of --ttl.
    ttl: str | None

    @property
    def has_savings(self) -> bool:
        return any(each.chosen.saves for each in self.verdict.scenarios)

    def headline(self) -> Iterator[str]:
        if not self.has_savings:
            yield "Nothing was saved: too little repeats, or these sizes hold too little."
            yield from self._of_the_uncacheable()
            return
        main, trace = self.verdict.main, self.experiment.trace
        conditions = ["every response can be cached"] * (not trace.sent)
        if main.lifetime is not None:
            is_all = trace.unknown_lifetimes() == len(trace)
            which = "stays" if is_all else "those with no known lifetime stay"
            conditions.append(f"{which} fresh for {_LIFETIMES[main.lifetime]}")
        elif self.ttl is not None:
            conditions.append(f"those with no known lifetime stay fresh for {self.ttl}")
        elif conditions:
            conditions.append("stays fresh for as long as the log or its route says")
        opening = f"If {' and '.join(conditions)}" if conditions else "With the log's own lifetimes"
        unit = _UNITS.get(self.experiment.price.name, "the cost")
        yield (
            f"{opening}, the proxy with {format_size(main.chosen.memory)} and "
            f"{main.chosen.policy} saves {main.chosen.saves:.1%} of {unit}, and with LRU "
            f"{main.lru.saves:.1%}."
        )
        yield from self._of_the_policy()
        if self.verdict.could_use_more:
            yield "That is the largest size tried, so more may save more; see --memory."

    def table(self) -> list[list[str]]:
        """The first row has the headings."""
        policy, budget = self.verdict.main.chosen.policy, self.verdict.refresh_budget
        rows = [["lifetime", "lru", policy, f"with refresh at {budget * 100:g}%"]]
        for each in self.verdict.scenarios:
            results = each.lru, each.chosen, each.refreshed or each.chosen
            rows.append([_LIFETIMES[each.lifetime], *(f"{r.saves:.1%}" for r in results)])
        return rows

    def caveats(self) -> list[str]:
        more = "`keepworth advise` says what holds back a proxy that is running."
        return [self.assumed.caching, more] if self.assumed.caching else [more]

    def yaml(self) -> str:
        choice, price = self.verdict.main.chosen, self.experiment.price
        cost = "{header: X-Cost}" if price is STATED else price.name
        budget = self.experiment.refresh_budget
        refresh = f"\n  refresh: {{budget: {budget * 100:g}%}}" if budget else ""
        return (
            f"cache:\n  memory: {ceil(choice.memory / 2**20)}MiB\n"
            f"  policy: {''.join(choice.policy.split())}\n  cost: {cost}{refresh}"
        )

    def as_json(self) -> dict[str, Any]:
        verdict = self.verdict
        return {
            "policy": verdict.main.chosen.policy,
            "memory_bytes": verdict.main.chosen.memory,
            "policy_matters": verdict.policy_matters,
            "refresh_budget": verdict.refresh_budget,
            **_scenario_json(verdict.main),
            "lifetimes": [_scenario_json(each) for each in verdict.scenarios],
        }

    def _of_the_uncacheable(self) -> Iterator[str]:
        trace = self.experiment.trace
        if count := trace.kinds.count(UNCACHEABLE):
            yield (
                f"{count:,} of the {len(trace):,} requests could not be cached at all; "
                "`keepworth advise` says why."
            )

    def _of_the_policy(self) -> Iterator[str]:
        verdict, choice = self.verdict, self.verdict.main.chosen
        if choice.policy.strip().lower() == "lru":
            return
        if not verdict.policy_matters:
            longer = [_LIFETIMES[each.lifetime] for each in verdict.matters_at]
            unless = f", unless lifetimes differ; see the row `{longer[-1]}`" if longer else ""
            yield f"The policy hardly matters here{unless}."
        elif verdict.lru_memory is None:
            yield "LRU would not save as much with any memory."
        else:
            times, needed = verdict.lru_memory / choice.memory, format_size(verdict.lru_memory)
            yield f"LRU would need {times:.1f} times the memory to match: {needed}."


def _scenario_json(scenario: Scenario) -> dict[str, Any]:
    return {
        "lifetime": _LIFETIMES[scenario.lifetime],
        "cost_savings_ratio": scenario.chosen.saves,
        "lru_cost_savings_ratio": scenario.lru.saves,
        "refreshed_cost_savings_ratio": (scenario.refreshed or scenario.chosen).saves,
    }
