"""Asks the reading thread about many keys at once, since a trip there costs as much as a miss."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

# While most lookups find something, asking first would only delay them.
_LEAST_ABSENT_SHARE, _LEARNING_RATE = 0.5, 0.02


class Presence:
    """One question is under way at a time, and those that come meanwhile make up the next."""

    def __init__(
        self, thread: Executor, holds_any: Callable[[Sequence[bytes]], set[bytes]], seconds: float
    ) -> None:
        self._thread, self._holds_any, self._seconds = thread, holds_any, seconds
        self._loop = asyncio.get_running_loop()
        self._waiting: list[tuple[bytes, asyncio.Future[bool]]] = []
        self._asking: asyncio.Task[None] | None = None
        self._absent_share = 1.0

    @property
    def is_worth_asking(self) -> bool:
        return self._absent_share >= _LEAST_ABSENT_SHARE

    def learn(self, is_absent: bool) -> None:
        self._absent_share += _LEARNING_RATE * (is_absent - self._absent_share)

    def is_absent(self, key: bytes) -> "asyncio.Future[bool]":
        """False if that cannot be told, so that the full lookup meets the fault and reports it."""
        self._waiting.append((key, answer := self._loop.create_future()))
        if self._asking is None:
            self._asking = self._loop.create_task(self._ask())
        return answer

    async def _ask(self) -> None:
        while self._waiting:
            waiting, self._waiting = self._waiting, []
            asked = [key for key, _ in waiting]
            try:
                async with asyncio.timeout(self._seconds):
                    held = await self._loop.run_in_executor(self._thread, self._holds_any, asked)
            except Exception:
                held, self._absent_share = set(asked), 0.0
            for key, answer in waiting:
                if key not in held:
                    self.learn(True)
                if not answer.done():
                    answer.set_result(key not in held)
        self._asking = None
