"""A hit's cost, and pauses, with a million objects: python benchmarks/scale.py [OBJECTS]"""

import json
import sys
import threading
import urllib.request
from random import Random
from statistics import median

import rig
from load import drive, warm

SIZE = 100


def longest_pause(server: rig.Server, paths: list[str]) -> float:
    """The slowest of one client's requests, while Prometheus scrapes ten times a second."""
    stop = threading.Event()

    def scrape() -> None:
        while not stop.wait(0.1):
            urllib.request.urlopen(f"{server.admin}/metrics").read()

    scraper = threading.Thread(target=scrape)
    scraper.start()
    try:
        return drive(server, paths, 20, connections=1)["most"]
    finally:
        stop.set()
        scraper.join()


def main(objects: int) -> None:
    many = [f"/keep/{SIZE}/{n}" for n in range(objects)]
    few, memory = many[:1000], objects * 1700
    with (
        rig.origin(SIZE) as origin,
        rig.proxy("keepworth", origin.port, memory) as small,
        rig.proxy("keepworth", origin.port, memory) as large,
    ):
        warm(small, few, 5000)
        slowest = warm(large, many, objects + 1000)
        assert json.load(urllib.request.urlopen(f"{large.admin}/stats"))["cache_objects"] == objects
        Random(0).shuffle(many)
        rounds = [
            [drive(*each, 1)["cpu"] for each in ((small, few), (large, few), (large, many))]
            for _ in range(15)
        ]
        rig.heading(f"{objects:,} objects", "Measure", "Result")
        for index, label in ((1, "a thousand of them"), (2, "all of them, at random")):
            ratio = median(each[index] / each[0] for each in rounds)
            rig.row(f"CPU per hit on {label}, against a cache of a thousand", f"{ratio:.2f}")
        rig.row("Slowest request while filling, 32 at a time", f"{slowest:.0f} ms")
        rig.row("Slowest request under hits and scrapes", f"{longest_pause(large, many):.1f} ms")
        rig.row(
            "Slowest under misses and scrapes",
            f"{longest_pause(large, [f'/keep/{SIZE}/x/NEW']):.1f} ms",
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
