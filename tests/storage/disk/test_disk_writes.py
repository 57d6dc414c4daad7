"""What reaches the disk when much arrives at once, and on an old SQLite."""

import _sqlite3
import asyncio
import ctypes
import os
import sys
import threading
from pathlib import Path
from random import Random

import pytest

from keepworth.storage.disk.index import Index, Row, prepare
from keepworth.storage.disk.tier import DiskTier
from tests.support.origin import Reply
from tests.support.programs import run

MIB = 2**20
BODY = Random(0).randbytes(MIB) * 20
OLD_SQLITE = Path(__file__).parents[3] / ".tools/sqlite-3.34/lib/libsqlite3.so.0"


async def chunked(body):
    yield body


@pytest.fixture
def slow_disk(monkeypatch):
    """No entry is written until it is set."""
    may_write, write = threading.Event(), DiskTier._write

    def held_write(self, entries, touches):
        assert not entries or may_write.wait(60)
        write(self, entries, touches)

    monkeypatch.setattr(DiskTier, "_write", held_write)
    yield may_write
    may_write.set()


@pytest.mark.parametrize(
    ("memory", "size", "count", "is_chunked"),
    [
        ("256MiB", 20 * MIB, 6, False),
        ("256MiB", MIB // 2, 60, False),
        ("16MiB", 5 * MIB, 6, False),
        ("16MiB", 5 * MIB, 6, True),
    ],
)
async def test_files_that_arrive_together_all_survive_a_restart(
    start_proxy, origin, tmp_path, slow_disk, memory, size, count, is_chunked
):
    cache = {"memory": memory, "max_object": "20MiB", "disk": {"path": str(tmp_path)}}
    body = BODY[:size]
    origin.handler = lambda seen: Reply(chunked(body) if is_chunked else body, "max-age=60")
    proxy, targets = await start_proxy(cache=cache), [f"/{number}" for number in range(count)]
    if memory == "16MiB":
        # Memory cannot hold them all, so some must go straight to the disk.
        slow_disk.set()
    await asyncio.gather(*map(proxy.get, targets))
    await proxy.settle()
    origin.reply("small", "max-age=60")
    await proxy.get("/small")
    slow_disk.set()
    await proxy.shut_down()
    proxy = await start_proxy(cache=cache)
    assert [(await proxy.get(each)).body == body for each in targets] == [True] * count
    assert (await proxy.get("/small")).is_hit


async def test_a_disk_that_is_stuck_holds_a_bounded_amount_of_memory(
    start_proxy, origin, tmp_path, slow_disk
):
    proxy = await start_proxy(cache={"memory": "8MiB", "disk": {"path": str(tmp_path)}})
    origin.handler = lambda seen: Reply(BODY[: MIB // 2], "max-age=60")
    for number in range(100):
        await proxy.get(f"/{number}")
    metrics = await proxy.metrics()
    slow_disk.set()
    await proxy.shut_down()
    assert metrics["tier_writes_dropped_total:disk"] >= 100 - 2 * (16 + 8 + 4)
    assert metrics["cache_bytes"] > 4 * MIB


def test_sqlite_keeps_no_copies_of_the_bodies_that_it_has_written(tmp_path):
    library = ctypes.CDLL(getattr(_sqlite3, "__file__", None))
    if not hasattr(library, "sqlite3_memory_used"):
        pytest.skip("SQLite's memory cannot be read")
    prepare(tmp_path)
    index, before = Index(tmp_path), library.sqlite3_memory_used()
    # A batch of each size has a prepared statement of its own.
    for count in range(20):
        bodies = [b"small"] * count + [BODY[: 2 * MIB]]
        with index.transaction():
            index.put_all(
                [Row(b"%d" % n, b"", b, len(b), 1, 1, 1, ()) for n, b in enumerate(bodies)]
            )
    grown = library.sqlite3_memory_used() - before
    index.close()
    assert grown < 12 * MIB


def test_sqlite_3_34_stores_files_and_purges():
    """It is the version of RHEL 9 and Debian 11."""
    if not OLD_SQLITE.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("SQLite 3.34 is not in .tools")
    # Lazily, since this Python may have been built for functions that came later.
    program = """if True:
        import os, sys, pytest
        sys.setdlopenflags(os.RTLD_LAZY)
        import sqlite3
        assert sqlite3.sqlite_version.startswith("3.34"), sqlite3.sqlite_version
        sys.exit(pytest.main(sys.argv[1:]))"""
    chosen = "too_large_for_memory or keeps_to_its_size or format_1"
    arguments = Path(__file__).with_name("test_disk.py"), "-qk", chosen, "-p", "no:cacheprovider"
    result = run(
        sys.executable, "-c", program, *arguments, environment={"LD_PRELOAD": str(OLD_SQLITE)}
    )
    assert result.returncode == 0, result.stdout + result.stderr
