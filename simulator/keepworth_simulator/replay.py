"""Drives the proxy's own Store and policies with a trace."""

import gc
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import compress, count, islice, repeat
from math import fsum, inf
from random import Random

from keepworth_policies import Policy, Store
from keepworth_simulator.trace import CHANGED, PLAIN, RENEWED, UNCACHEABLE, Price, Trace

# Room for at least 100,000 keys under any policy but oga.
_HISTORY_BYTES = 16 * 2**20
STRETCH = 20_000
# The client was spared, but the origin was asked.
STALE_HIT = 2


@dataclass(frozen=True, slots=True)
class Room:
    """How a run's memory is spent. The defaults count sizes as given, and nothing else."""

    capacity: int
    history_bytes: int = _HISTORY_BYTES
    overhead: int = 0
    largest: float = inf


@dataclass(frozen=True, slots=True)
class Ratios:
    """A ratio that the trace cannot give is None."""

    hit_ratio: float | None
    byte_hit_ratio: float | None
    delay_savings_ratio: float | None
    cost_savings_ratio: float | None


@contextmanager
def without_collection() -> Iterator[None]:
    """Looking for cycles among the stored items would take time, and find no garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@without_collection()
def replay(
    trace: Trace,
    policy: Policy | str,
    room: Room,
    price: Price,
    advance: Callable[[int], None] | None = None,
) -> bytearray:
    """1 or STALE_HIT for each request that hits. The policy learns a cost only on a miss."""
    store: Store[int, float] = Store(
        room.capacity, policy, random=Random(0), history_bytes=room.history_bytes, timer=lambda: 0
    )
    request, put, overhead, largest = store.request, store.put, room.overhead, room.largest
    hits, has_grace = bytearray(len(trace)), any(each.grace for each in trace.terms)
    columns = trace.keys, trace.sizes, trace.costs(price), trace.times, trace.lifetimes()
    rows = zip(count(), *columns, trace.kinds or repeat(PLAIN))
    for start in range(0, len(trace), STRETCH):
        for index, key, size, cost, now, ttl, kind in islice(rows, STRETCH):
            if kind == UNCACHEABLE or size > largest:
                continue
            expires = request(key, now)
            if expires is not None and kind != CHANGED:
                if now < expires:
                    hits[index] = 1
                    continue
                if kind == RENEWED:
                    hits[index] = 1
                    put(key, now + ttl, size + overhead, cost, now, now + ttl, fetched=False)
                    continue
            grace = trace.terms_at(index).grace if has_grace else 0
            if grace and expires is not None and kind != CHANGED and now < expires + grace:
                hits[index] = STALE_HIT
            put(key, now + ttl, size + overhead, cost, now, now + ttl + grace)
        if advance is not None:
            advance(min(STRETCH, len(trace) - start))
    return hits


def ratios(trace: Trace, hits: bytearray, price: Price, warm_up: int = 0) -> Ratios:
    """The first `warm_up` requests are not counted."""

    def share(column: Callable[[], Iterable[float]]) -> float | None:
        total = fsum(islice(column(), warm_up, None))
        saved = fsum(compress(islice(column(), warm_up, None), memoryview(hits)[warm_up:]))
        return saved / total if total else None

    return Ratios(
        share(lambda: repeat(1, len(trace))),
        share(lambda: trace.sent or trace.sizes),
        share(lambda: trace.latencies),
        share(lambda: trace.costs(price)),
    )
