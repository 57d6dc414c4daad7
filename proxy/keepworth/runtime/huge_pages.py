"""Puts a large cache's small objects on huge pages, where Linux allows it (6.1 and later).

A hit touches a dozen objects that lie far apart, and with small pages each of those also misses the
processor's table of addresses.
"""

import asyncio
import ctypes
import mmap
import sys
from collections.abc import Iterator, Sized
from contextlib import contextmanager, suppress
from pathlib import Path

_MADV_COLLAPSE, _HUGE_BYTES = 25, 2 * 2**20
_LEAST_ENTRIES, _GROWTH, _CHECK_SECONDS = 100_000, 1.05, 2
_SETTING = Path("/sys/kernel/mm/transparent_hugepage/enabled")


@contextmanager
def huge_pages(entries: Sized) -> Iterator[None]:
    gathering = asyncio.create_task(_follow_growth(entries))
    try:
        yield
    finally:
        gathering.cancel()


async def _follow_growth(entries: Sized) -> None:
    with suppress(OSError):
        # With `always` the kernel does this itself, and `never` is the operator's wish.
        if sys.platform != "linux" or "[madvise]" not in await asyncio.to_thread(
            _SETTING.read_text
        ):
            return
        due: float = _LEAST_ENTRIES
        while True:
            await asyncio.sleep(_CHECK_SECONDS)
            if len(entries) >= due:
                due = len(entries) * _GROWTH
                await asyncio.to_thread(collapse_full_ranges)


def collapse_full_ranges() -> int:
    """Only those that are all resident already, so that it takes no more memory. It blocks."""
    libc, collapsed = ctypes.CDLL(None), 0
    size = ctypes.c_size_t(_HUGE_BYTES)
    pages = ctypes.create_string_buffer(_HUGE_BYTES // mmap.PAGESIZE)
    for line in Path("/proc/self/maps").read_bytes().splitlines():
        span, access, _, _, _, *name = line.split()
        if access != b"rw-p" or name:
            continue
        first, stop = (int(each, 16) for each in span.split(b"-"))
        for start in range(first + -first % _HUGE_BYTES, stop - _HUGE_BYTES + 1, _HUGE_BYTES):
            place = ctypes.c_void_p(start)
            if not libc.mincore(place, size, pages) and 0 not in pages.raw:
                collapsed += not libc.madvise(place, size, _MADV_COLLAPSE)
    return collapsed
