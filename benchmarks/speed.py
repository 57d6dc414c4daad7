"""CPU per request beside Varnish and nginx: python benchmarks/speed.py [WORKLOAD...]"""

import os
import sys
import urllib.request
from contextlib import ExitStack
from statistics import median
from typing import NamedTuple

import rig
from load import drive, warm
from rig import KIB, MIB

from keepworth_simulator import workloads

ROUNDS, KEYS = int(os.environ.get("ROUNDS", "15")), 2000
# By default Varnish passes every request that has a cookie.
VCL = "sub vcl_recv { return (hash); }"


class Workload(NamedTuple):
    """`more` is further request headers, and `settings` are keepworth's."""

    paths: list[str]
    memory: int = 256 * MIB
    connections: int = 64
    more: str = ""
    settings: dict | None = None
    tls: bool = False
    warm_up: int = 5 * KEYS


def keys(folder: str, count: int = KEYS) -> list[str]:
    return [f"/{folder}/{number}" for number in range(count)]


SMALL = keys(f"keep/{KIB}")
WORKLOADS = {
    "1 KiB hit": Workload(SMALL),
    "With the access log": Workload(SMALL, settings={"access_log": "{folder}/log"}),
    "With Vary": Workload(keys(f"vary/{KIB}")),
    "Answered with 304": Workload(SMALL, more="If-None-Match: {ETag}|If-Modified-Since: {date}"),
    "1 MiB hit": Workload(keys(f"keep/{MIB}", 200), warm_up=1000),
    "On one connection": Workload(SMALL, connections=1),
    "With Connection: close": Workload(SMALL, more="Connection: close"),
    "Pass": Workload(keys(f"pass/{KIB}")),
    "10 KiB miss": Workload([f"/keep/{10 * KIB}/NEW"], 32 * MIB),
    "Compressed hit": Workload(keys("gzip"), settings={"cache_compress": "true"}),
    "TLS hit": Workload(SMALL, tls=True),
    "Behind a load balancer": Workload(SMALL, settings={"trusted_proxies": "127.0.0.1"}),
    "Zipf mix": Workload(
        [f"/keep/{10 * KIB}/{n}" for n in workloads.zipf(50_000, 0.8, 400_000)],
        32 * MIB,
        warm_up=30_000,
    ),
}


def more_headers(work: Workload, origin: rig.Server) -> str:
    headers = urllib.request.urlopen(origin.url + work.paths[0]).headers
    return work.more.format(ETag=headers["ETag"], date=headers["Last-Modified"])


def measure(title: str, origin: rig.Server) -> None:
    work, more = WORKLOADS[title], more_headers(WORKLOADS[title], origin)
    with ExitStack() as stack:
        servers = [
            stack.enter_context(
                rig.proxy(
                    name, origin.port, work.memory, vcl=VCL, tls=work.tls, **work.settings or {}
                )
            )
            for name in ("keepworth", "Varnish", "nginx")
        ]
        for server in servers:
            warm(server, work.paths, work.warm_up)
        rounds = [
            [drive(each, work.paths, 1, work.connections, more=more)["cpu"] for each in servers]
            for _ in range(ROUNDS)
        ]
    costs = (f"{median(each):.0f} µs" for each in zip(*rounds, strict=True))
    ratios = (f"{median(each[0] / each[peer] for each in rounds):.2f}" for peer in (1, 2))
    rig.row(title, *costs, *ratios)


if __name__ == "__main__":
    columns = "keepworth", "Varnish", "nginx", "To Varnish", "To nginx"
    rig.heading("CPU per request", "Request", *columns)
    with rig.origin(KIB, 10 * KIB, MIB) as started:
        for workload in sys.argv[1:] or WORKLOADS:
            measure(workload, started)
