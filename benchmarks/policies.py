"""Compares policies: python benchmarks/policies.py [TRACE...]

With traces, it prints the share of each cost saved at 0.1%, 1% and 10% of their unique bytes.
Without, it sets `auto` against the best of all the others on each generator.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

from keepworth_policies.registry import policy_names
from keepworth_simulator import workloads
from keepworth_simulator.logs.reading import read_trace
from keepworth_simulator.runs import Experiment
from keepworth_simulator.trace import BYTES, LATENCY, REQUESTS, Trace

ON_TRACES = ("lru", "gdsf", "s3fifo", "luv", "auto", "bound")
LENGTH = 150_000


def row(*cells) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def trace_rows(paths: list[str]) -> Iterator[tuple[list[str], Experiment, int]]:
    """The labels, the experiment and the memory, for each trace, cost and size."""
    for path in paths:
        trace, name = read_trace([path]).trace, Path(path).name.partition(".")[0]
        for price in (*[LATENCY] * bool(trace.latencies), REQUESTS, BYTES):
            for part in (1000, 100, 10):
                labels = [name, price.name, f"{100 / part:g}%"]
                yield labels, Experiment(trace, price), trace.unique_bytes // part


def on_traces(paths: list[str]) -> None:
    row("Trace", "Cost", "Memory", *(f"`{name}`" for name in ON_TRACES))
    for labels, experiment, memory in trace_rows(paths):
        saves = [each.saves for each in experiment.run_all([(name, memory) for name in ON_TRACES])]
        row(*labels, *(f"**{x:.1%}**" if x == max(saves[:-1]) else f"{x:.1%}" for x in saves))


def generators() -> dict[str, tuple[Trace, int]]:
    steady = workloads.zipf(20_000, 0.8, LENGTH)
    traces = {
        "Steady Zipf": workloads.web_trace(steady),
        "Shot noise": workloads.web_trace(workloads.shot_noise(LENGTH, 10_000)),
        "Popularity shift": workloads.web_trace(workloads.shift(20_000, 0.8, LENGTH, 3)),
        "Scans": workloads.web_trace(workloads.with_scans(steady[:100_000], 5000, 10_000)),
        "Mixed TTLs": workloads.web_trace(steady, lambda key: (30, 300, 3000, 100_000)[key % 4]),
    }
    cycle = workloads.trace_of(workloads.cyclic(1050, LENGTH))
    sized = {name: (trace, trace.unique_bytes // 50) for name, trace in traces.items()}
    return sized | {"A cycle 5% larger than the cache": (cycle, 1000)}


def on_generators() -> None:
    row("Traffic", "`auto`", "Best other", "Ratio")
    for name, (trace, memory) in generators().items():
        own, *others = Experiment(trace, LATENCY).run_all(
            [(each, memory) for each in policy_names()]
        )
        best = max(others, key=lambda each: each.saves)
        row(
            name,
            f"{own.saves:.1%}",
            f"`{best.policy}` {best.saves:.1%}",
            f"{own.saves / best.saves:.3f}",
        )


if __name__ == "__main__":
    on_traces(sys.argv[1:]) if sys.argv[1:] else on_generators()
