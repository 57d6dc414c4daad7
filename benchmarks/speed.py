"""CPU per request beside nginx, Varnish and Squid: python benchmarks/speed.py [WORKLOAD...]"""

import sys
from contextlib import ExitStack
from statistics import median

import rig
from load import drive, warm
from rig import KIB, MIB

from keepworth_simulator import workloads

ROUNDS, SECONDS = 15, 1
# Paths, cache size, and requests with which to warm up.
WORKLOADS = {
    "1 KiB hits": ([f"/keep/{KIB}/{n}" for n in range(5000)], 256 * MIB, 15_000),
    "100 KiB hits": ([f"/keep/{100 * KIB}/{n}" for n in range(2000)], 256 * MIB, 6000),
    "Pass-through": ([f"/pass/{KIB}/{n}" for n in range(5000)], 256 * MIB, 5000),
    "Misses": ([f"/keep/{10 * KIB}/NEW"], 32 * MIB, 10_000),
    "Zipf mix": (
        [f"/keep/{10 * KIB}/{n}" for n in workloads.zipf(50_000, 0.8, 400_000)],
        32 * MIB,
        30_000,
    ),
}
EXTRA_ROWS = {
    "1 KiB hits": {
        "keepworth, access log on": {"access_log": "{folder}/log"},
        "keepworth, behind a load balancer": {"trusted_proxies": "127.0.0.1"},
    },
}


def measure(title: str, origin: rig.Server) -> None:
    paths, memory, warm_up = WORKLOADS[title]
    entrants = {name: {} for name in ("keepworth", *rig.PEERS)} | EXTRA_ROWS.get(title, {})
    with ExitStack() as stack:
        servers = {
            name: stack.enter_context(rig.proxy(name, origin.port, memory, **settings))
            for name, settings in entrants.items()
        }
        for server in servers.values():
            warm(server, paths, warm_up)
        rounds = [
            {name: drive(each, paths, SECONDS) for name, each in servers.items()}
            for _ in range(ROUNDS)
        ]
    rig.heading(title, "Proxy", "CPU per request", "Ratio to Varnish", "Requests a second", "p99")
    for name in servers:
        own = [each[name] for each in rounds]
        rig.row(
            name,
            f"{median(each['cpu'] for each in own):.0f} µs",
            f"{median(each[name]['cpu'] / each['Varnish']['cpu'] for each in rounds):.2f}",
            f"{median(each['requests'] / each['seconds'] for each in own):,.0f}",
            f"{median(each['p99'] for each in own):.1f} ms",
        )


if __name__ == "__main__":
    with rig.origin(KIB, 10 * KIB, 100 * KIB) as started:
        for workload in sys.argv[1:] or WORKLOADS:
            measure(workload, started)
