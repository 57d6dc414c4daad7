"""The slowest hits while the cache evicts, compresses and refreshes: python benchmarks/tail.py"""

from concurrent.futures import ThreadPoolExecutor
from copy import copy
from statistics import median

import rig
from load import drive, warm
from speed import VCL, keys

ROUNDS, SECONDS, MEMORY = 5, 20, 16 * rig.MIB
HOT, NEW, BRIEF = keys(f"keep/{rig.KIB}", 200), ["/text/NEW"], keys("brief", 200)
# Varnish renews what has just expired in the background, within its default grace.
GZIP = 'sub vcl_backend_response { if (bereq.url !~ "^/keep") { set beresp.do_gzip = true; } }'
SETTINGS = {"cache_compress": "true", "cache_refresh": "true", "cache_cost": "requests"}


def hits(server: rig.Server, is_busy: bool) -> dict:
    """Clients pause between requests, so that the core is not saturated."""
    with ThreadPoolExecutor() as pool:
        others = [(server, NEW), (copy(server), BRIEF)] * is_busy
        background = [pool.submit(drive, *each, SECONDS, 4, pause_ms=20) for each in others]
        result = drive(copy(server), HOT, SECONDS, 4, pause_ms=1)
        for each in background:
            each.result()
    return result


def main() -> None:
    with (
        rig.origin(rig.KIB) as origin,
        rig.proxy("keepworth", origin.port, MEMORY, **SETTINGS) as ours,
        rig.proxy("Varnish", origin.port, MEMORY, vcl=VCL + GZIP) as theirs,
    ):
        for server in (ours, theirs):
            warm(copy(server), HOT, 2000)
            warm(server, NEW, 8000)
        rig.heading("A hit's time", "Meanwhile", "Proxy", "p99", "p99.9", "Slowest")
        for label, is_busy in (("Nothing", False), ("Misses and refreshes", True)):
            rounds = [[hits(each, is_busy) for each in (ours, theirs)] for _ in range(ROUNDS)]
            for server, own in zip((ours, theirs), zip(*rounds, strict=True), strict=True):
                times = [median(each[name] for each in own) for name in ("p99", "p999")]
                times.append(max(each["most"] for each in own))
                rig.row(label, server.name, *(f"{each:.1f} ms" for each in times))
        stats = ours.stats()
        evicted, refreshed = stats["evictions"]["capacity"], stats["refreshes"]["refresh"]
        print(
            f"\nkeepworth evicted {evicted:,} entries, declined {stats['admissions_refused']:,} "
            f"and refreshed {sum(refreshed.values()):,}."
        )


if __name__ == "__main__":
    main()
