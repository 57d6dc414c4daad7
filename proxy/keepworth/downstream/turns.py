"""Does for many connections at once what would cost more for each alone."""

import asyncio
import logging
from typing import Protocol

from keepworth.cache.engine import Engine
from keepworth.model.messages import Hit
from keepworth.net.channel import WriteBatch

log = logging.getLogger("keepworth")

# Up to this size, joining a body to its head is cheaper than sending two pieces.
SMALL_BODY = 16 * 1024
# Once this many requests in a row have come alone, so many more are answered without waiting.
_LONE_BATCHES, _UNBATCHED = 8, 31
_TIMER_SECONDS = 0.01


class Taker(Protocol):
    """A connection. One that `is_done` is closed once what it has `held` is written."""

    held: tuple[bytes, ...]
    is_done: bool
    transport: asyncio.Transport

    def take_turn(self, now: float, idle_until: float) -> Hit | None: ...
    def start_timer(self) -> None: ...
    def close(self) -> None: ...
    def reset(self) -> None: ...


class Turns:
    def __init__(self, engine: Engine, idle_seconds: float) -> None:
        self._engine, self.idle_seconds = engine, idle_seconds
        self.loop = asyncio.get_running_loop()
        self._batch: dict[Taker, None] = {}
        self.writes = WriteBatch()
        self._untimed: list[Taker] = []
        self._lone_batches = self._unbatched = 0

    def add(self, connection: Taker) -> None:
        """It has input."""
        if self._unbatched:
            self._unbatched -= 1
            return self._take((connection,))
        if not self._batch:
            self.loop.call_soon(self._take_batch)
        self._batch[connection] = None
        return None

    def time_soon(self, connection: Taker) -> None:
        """Many connections are over in a moment, and then need no timer."""
        if not self._untimed:
            self.loop.call_later(_TIMER_SECONDS, self._start_timers)
        self._untimed.append(connection)

    def _start_timers(self) -> None:
        untimed, self._untimed = self._untimed, []
        for each in untimed:
            each.start_timer()

    def _take_batch(self) -> None:
        batch, self._batch = tuple(self._batch), {}
        self._lone_batches = self._lone_batches + 1 if len(batch) == 1 else 0
        if self._lone_batches >= _LONE_BATCHES:
            self._unbatched = _UNBATCHED
        self._take(batch)

    def _take(self, connections: tuple[Taker, ...]) -> None:
        """Answer all that arrived in one turn of the loop, and only then send the answers.

        Each system call empties the processor's caches, so this is much cheaper than alternating.
        """
        now, hits = self._engine.clock(), []
        idle_until = self.loop.time() + self.idle_seconds
        for each in connections:
            try:
                if hit := each.take_turn(now, idle_until):
                    hits.append(hit)
            except Exception:
                log.exception("a request failed")
                each.reset()
        for each in connections:
            pieces, each.held = each.held, ()
            if not pieces or (transport := each.transport).is_closing():
                continue
            try:
                if len(pieces[-1]) <= SMALL_BODY:
                    transport.write(b"".join(pieces))
                else:
                    transport.writelines(pieces)
                if each.is_done:
                    each.close()
            except Exception:
                # The others in the batch would otherwise never get their answers.
                log.exception("a response failed")
                each.reset()
        if hits:
            self._engine.finish_hits(hits, now)
