"""Lets a long analysis share the event loop with clients."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from time import perf_counter
from typing import TypeVar

T = TypeVar("T")

_SLICE, _TURN_SECONDS = 64, 0.001
_last_pause = 0.0


async def slices(items: Sequence[T]) -> AsyncIterator[Sequence[T]]:
    global _last_pause
    for start in range(0, len(items), _SLICE):
        if perf_counter() - _last_pause > _TURN_SECONDS:
            await asyncio.sleep(0)
            _last_pause = perf_counter()
        yield items[start : start + _SLICE]
