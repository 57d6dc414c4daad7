"""Workers, tiers and fleets: python benchmarks/workers.py [TRACE]

With a trace, it only replays fleets of several sizes.
"""

import http.client
import sys
import tempfile
import time
import urllib.request
import zlib
from contextlib import ExitStack, contextmanager
from pathlib import Path
from random import Random
from statistics import median

import rig
from load import drive, warm
from rig import KIB, MIB

from keepworth.model.entry import Entry
from keepworth.rules.freshness import Freshness, Permits
from keepworth.storage import record
from keepworth.storage.disk.index import Index, Row, prepare
from keepworth_simulator import workloads
from keepworth_simulator.logs.reading import read_trace
from keepworth_simulator.replay import Room, replay
from keepworth_simulator.trace import REQUESTS, Trace

BOTH_CORES = {rig.PROXY_CORE, rig.OTHER_CORE}


@contextmanager
def redis():
    port = rig.free_port()
    command = [rig.program("redis-server"), "--bind", "127.0.0.1", "--port", port, "--save", ""]
    with rig.started(
        [*command, "--maxmemory", "64mb", "--maxmemory-policy", "volatile-lru"], port, BOTH_CORES
    ):
        yield f"127.0.0.1:{port}"


def hits_from_memory(origin: int) -> None:
    paths = [f"/keep/{KIB}/{n}" for n in range(2000)]
    rig.heading(
        "1 KiB hits", "Arrangement", "CPU per request, against one process", "Requests a second"
    )
    with ExitStack() as stack:
        tiers = {"cache_disk_path": "{folder}/disk", "cluster_redis": stack.enter_context(redis())}
        entrants = {
            "One process": {},
            "With disk and Redis": tiers,
            "Two workers": {"workers": "2"},
            "Two workers, on both cores": {"workers": "2", "cores": BOTH_CORES},
        }
        servers = {
            name: stack.enter_context(rig.proxy("keepworth", origin, 256 * MIB, **each))
            for name, each in entrants.items()
        }
        for server in servers.values():
            warm(server, paths, 60_000)
        rounds = [
            {name: drive(each, paths, 1, 64) for name, each in servers.items()} for _ in range(15)
        ]
    for name in servers:
        ratio = median(each[name]["cpu"] / each["One process"]["cpu"] for each in rounds)
        rig.row(
            name,
            f"{ratio:.2f}",
            f"{median(each[name]['requests'] / each[name]['seconds'] for each in rounds):,.0f}",
        )


def mixed_traffic(origin: int) -> None:
    """Memory is full, so only the hottest entries have copies."""
    paths = [f"/keep/{10 * KIB}/{n}" for n in workloads.zipf(10_000, 0.8, 200_000)]
    with (
        rig.proxy("keepworth", origin, 64 * MIB) as one,
        rig.proxy("keepworth", origin, 64 * MIB, workers="2") as two,
    ):
        for server in (one, two):
            warm(server, paths, 60_000)
        costs = [[drive(each, paths, 1, 64)["cpu"] for each in (one, two)] for _ in range(15)]
    print(f"\nCPU of two workers on a Zipf mix: {median(b / a for a, b in costs):.2f} of one's")


def misses_with_a_disk(origin: int) -> None:
    """Memory and the disk are both full, so both evict."""
    paths, disk = (
        [f"/keep/{KIB}/NEW"],
        {"cache_disk_path": "{folder}/d", "cache_disk_size": "64MiB"},
    )
    rig.heading("1 KiB misses a second", "Cores", "Memory alone", "With a disk", "Ratio")
    for cores in ({rig.PROXY_CORE}, BOTH_CORES):
        with (
            rig.proxy("keepworth", origin, 32 * MIB, cores=cores) as without,
            rig.proxy("keepworth", origin, 32 * MIB, cores=cores, **disk) as with_it,
        ):
            for server in (without, with_it):
                warm(server, paths, 40_000)
            rates = [
                [drive(each, paths, 2, 64)["requests"] / 2 for each in (without, with_it)]
                for _ in range(9)
            ]
        medians = (f"{median(each):,.0f}" for each in zip(*rates, strict=True))
        rig.row(len(cores), *medians, f"{median(b / a for a, b in rates):.2f}")


def live_hit_ratio(
    origin: int, nodes: int, memory: int, is_hashed: bool = False, **settings
) -> str:
    """Zipf 0.8 over 10,000 objects of 10 KiB, and the second half of 20,000 requests."""
    random, hits = Random(0), []
    with ExitStack() as stack:
        servers = [
            stack.enter_context(
                rig.proxy("keepworth", origin, memory, cores=BOTH_CORES, **settings)
            )
            for _ in range(nodes)
        ]
        clients = [
            [http.client.HTTPConnection("127.0.0.1", each.port) for _ in range(32)]
            for each in servers
        ]
        for key in workloads.zipf(10_000, 0.8, 20_000):
            client = random.choice(clients[key % nodes] if is_hashed else random.choice(clients))
            client.request("GET", f"/keep/{10 * KIB}/{key}", headers={"Host": "site.test"})
            response = client.getresponse()
            response.read()
            hits.append("; hit" in response.headers["Cache-Status"])
    return f"{sum(hits[10_000:]) / 10_000:.1%}"


def hit_ratios(origin: int) -> None:
    rig.heading("Hit ratios, with 8 MiB a node", "Arrangement", "Hit ratio")
    rig.row("One node", live_hit_ratio(origin, 1, 8 * MIB))
    for count in ("2", "8"):
        rig.row(f"One node, {count} workers", live_hit_ratio(origin, 1, 8 * MIB, workers=count))
    rig.row("Three nodes, at random", live_hit_ratio(origin, 3, 8 * MIB))
    rig.row("Three nodes, by hash", live_hit_ratio(origin, 3, 8 * MIB, is_hashed=True))
    with redis() as address:
        rig.row(
            "Three nodes, at random, with 64 MiB of Redis",
            live_hit_ratio(origin, 3, 8 * MIB, cluster_redis=address),
        )


def fill_disk(folder: Path, count: int) -> None:
    """Straight into the index, since the tier's own thread would take minutes."""
    prepare(folder)
    index, now, body = Index(folder), time.time(), bytes(100)
    life = Freshness(now, now + 3600, Permits("max-age", True, False, True, False, True, 0, 0, 0))
    with index.transaction():
        for number in range(count):
            headers = b"Content-Length: 100\r\n"
            entry = Entry(b"site.test/%d" % number, 200, b"OK", headers, life)
            entry.seconds = entry.cost = 0.1
            data = record.encode(entry, length=len(body), sums=[zlib.crc32(body)])
            row = Row(entry.key, data, body, len(body), entry.cost, entry.expires, now, ())
            index.put_all([row])
    index.close()


def start_up(origin: int, count: int = 1_000_000) -> None:
    with tempfile.TemporaryDirectory() as folder:
        fill_disk(Path(folder), count)
        began = time.monotonic()
        with rig.proxy("keepworth", origin, 256 * MIB, cache_disk_path=folder) as server:
            request = urllib.request.Request(
                f"{server.url}/{count // 2}", headers={"Host": "site.test"}
            )
            assert "detail=disk" in urllib.request.urlopen(request).headers["Cache-Status"]
            print(
                f"\nFirst hit with {count:,} entries on disk: "
                f"{time.monotonic() - began:.2f} s after starting"
            )


def replayed(trace: Trace) -> None:
    memory, random = trace.unique_bytes // 1000, Random(0)
    rig.heading("Replayed, with 0.1% of the unique bytes a node", "Nodes", "At random", "By hash")

    def hit_ratio(nodes: int, node_of) -> str:
        shares = [Trace() for _ in range(nodes)]
        for time_, key, size in zip(trace.times, trace.keys, trace.sizes, strict=True):
            share = shares[node_of(key) % nodes]
            share.times.append(time_)
            share.keys.append(key)
            share.sizes.append(size)
        hits = sum(sum(replay(each, "auto", Room(memory), REQUESTS)) for each in shares)
        return f"{hits / len(trace):.1%}"

    for nodes in (1, 3, 10, 100):
        rig.row(
            nodes,
            hit_ratio(nodes, lambda _: random.getrandbits(30)),
            hit_ratio(nodes, lambda key: zlib.crc32(b"%d" % key)),
        )


if __name__ == "__main__":
    if sys.argv[1:]:
        replayed(read_trace(sys.argv[1:]).trace)
    else:
        with rig.origin(KIB, 10 * KIB) as started:
            for measure in (
                hits_from_memory,
                mixed_traffic,
                misses_with_a_disk,
                hit_ratios,
                start_up,
            ):
                measure(started.port)
