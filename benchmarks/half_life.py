"""luv's tuned half-life against the best fixed one: python benchmarks/half_life.py TRACE..."""

import sys
from pathlib import Path

from rig import heading, row

from keepworth_simulator.logs.reading import read_trace
from keepworth_simulator.runs import Experiment
from keepworth_simulator.trace import BYTES, LATENCY, REQUESTS

FIXED = (300, 1000, 3000, 10_000, 30_000, 100_000, 1_000_000)

if __name__ == "__main__":
    heading("half_life=auto", "Trace", "Cost", "Memory", "Best fixed", "Ratio to it")
    for path in sys.argv[1:]:
        trace = read_trace([path]).trace
        for price in (*[LATENCY] * bool(trace.latencies), REQUESTS, BYTES):
            for part in (1000, 100, 10):
                runs = [
                    (f"luv:half_life={each}", trace.unique_bytes // part)
                    for each in ("auto", *FIXED)
                ]
                tuned, *fixed = Experiment(trace, price).run_all(runs)
                best = max(fixed, key=lambda each: each.saves)
                name = Path(path).name.partition(".")[0]
                row(
                    name,
                    price.name,
                    f"{100 / part:g}%",
                    best.policy,
                    f"{tuned.saves / best.saves:.3f}",
                )
