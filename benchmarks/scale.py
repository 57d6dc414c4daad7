"""A hit's cost, and pauses, with a million objects: python benchmarks/scale.py [OBJECTS]"""

import sys
import threading
import urllib.request
from statistics import median

import rig
from load import drive, warm

SIZE, FEW, ROUNDS = 100, 1000, 15
STORED, ABSENT = [f"/keep/{SIZE}/NEW"], [f"/keep/{SIZE}/absent/NEW"]
# A prime, so that hits visit every object, each far in memory from the last.
STRIDE = 611_953


def slowest(server: rig.Server, paths: list[str], seconds: int, **numbering: int) -> float:
    """Of four clients' requests, while Prometheus scrapes ten times a second."""
    stop = threading.Event()

    def scrape() -> None:
        while not stop.wait(0.1):
            urllib.request.urlopen(f"{server.admin}/metrics").read()

    scraper = threading.Thread(target=scrape)
    scraper.start()
    try:
        return drive(server, paths, seconds, connections=4, **numbering)["most"]
    finally:
        stop.set()
        scraper.join()


def compare_hits(small: rig.Server, large: rig.Server, objects: int) -> None:
    runs = (small, FEW), (large, FEW), (large, objects)
    rounds = [
        [drive(server, STORED, 1, stride=STRIDE, span=span)["cpu"] for server, span in runs]
        for _ in range(ROUNDS)
    ]
    for index, label in ((1, "a thousand of them"), (2, "all of them, scattered")):
        ratio = median(each[index] / each[0] for each in rounds)
        rig.row(f"CPU per hit on {label}, against a cache of a thousand", f"{ratio:.2f}")


def main(objects: int) -> None:
    memory = objects * 1500
    with (
        rig.origin(SIZE) as origin,
        rig.proxy("keepworth", origin.port, memory) as small,
        rig.proxy("keepworth", origin.port, memory) as large,
    ):
        rig.heading(f"{objects:,} objects", "Measure", "Result")
        warm(small, STORED, 5 * FEW, span=FEW)
        filling = warm(large, STORED, objects + FEW, 4, span=objects)
        assert large.stats()["cache_objects"] >= objects * 0.999
        compare_hits(small, large, objects)
        for label, milliseconds in {
            "while filling": filling,
            "under hits and scrapes": slowest(large, STORED, 20, stride=STRIDE, span=objects),
            "under misses that evict, and scrapes": slowest(large, ABSENT, 90),
            "under hits and scrapes, with a thousand objects": slowest(small, STORED, 20, span=FEW),
        }.items():
            rig.row(f"Slowest request {label}", f"{milliseconds:.0f} ms")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
