"""Replay's speed and memory: python benchmarks/replay_speed.py [TRACE]

Without a trace it makes one. The long run is the trace ten times over.
"""

import sys
import tempfile
import tracemalloc
from pathlib import Path
from time import process_time

from keepworth_simulator import workloads
from keepworth_simulator.logs.reading import read_trace
from keepworth_simulator.replay import Room, replay
from keepworth_simulator.trace import LATENCY, REQUESTS, Trace

POLICIES = ("lru", "luv", "auto")


def rate(trace: Trace, policy: str, rounds: int) -> float:
    def seconds() -> float:
        began = process_time()
        replay(
            trace, policy, Room(trace.unique_bytes // 100), LATENCY if trace.latencies else REQUESTS
        )
        return process_time() - began

    return len(trace) / min(seconds() for _ in range(rounds))


def write(trace: Trace, times_over: int, path: Path) -> str:
    with path.open("w") as file:
        file.write("time,key,size,latency_ms\n")
        for turn in range(times_over):
            shift = turn * (trace.times[-1] - trace.times[0] + 1)
            rows = zip(
                trace.times,
                trace.keys,
                trace.sizes,
                trace.costs(LATENCY if trace.latencies else REQUESTS),
                strict=True,
            )
            file.writelines(f"{t + shift},{k},{s},{d * 1000:.3f}\n" for t, k, s, d in rows)
    return str(path)


def read_with_peak(path: str) -> tuple[Trace, int]:
    tracemalloc.start()
    trace = read_trace([path]).trace
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return trace, peak


def main() -> None:
    made = workloads.web_trace(workloads.zipf(200_000, 0.8, 280_000))
    given = read_trace(sys.argv[1:]).trace if sys.argv[1:] else made
    with tempfile.TemporaryDirectory() as folder:
        (short, low), (long, high) = (
            read_with_peak(write(given, n, Path(folder, "t"))) for n in (1, 10)
        )
    print(f"{(high - low) / (len(long) - len(short)):.1f} bytes for each further request")
    for policy in POLICIES:
        print(
            f"{policy}: {rate(short, policy, 5):,.0f} requests/s; "
            f"{rate(long, policy, 1):,.0f} on the long run"
        )


if __name__ == "__main__":
    main()
