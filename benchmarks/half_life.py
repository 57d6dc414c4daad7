"""luv's tuned half-life against the best fixed one: python benchmarks/half_life.py TRACE..."""

import sys

from rig import heading, row

from policies import trace_rows

FIXED = (300, 1000, 3000, 10_000, 30_000, 100_000, 1_000_000)

if __name__ == "__main__":
    heading("half_life=auto", "Trace", "Cost", "Memory", "Best fixed", "Ratio to it")
    for labels, experiment, memory in trace_rows(sys.argv[1:]):
        runs = [(f"luv:half_life={each}", memory) for each in ("auto", *FIXED)]
        tuned, *fixed = experiment.run_all(runs)
        best = max(fixed, key=lambda each: each.saves)
        row(*labels, best.policy, f"{tuned.saves / best.saves:.3f}")
