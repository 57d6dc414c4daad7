"""Memory held by bodies outside the store: those being fetched, and evicted ones still being read.

These may take an allowance beyond `memory`. Past that, the store shrinks to pay for them.
"""

from dataclasses import dataclass
from typing import Any

from keepworth.model.entry import Entry
from keepworth.model.messages import PIECE
from keepworth_policies import Store


@dataclass(slots=True)
class _Pin:
    body: bytes
    is_stored: bool
    readers: int = 0


class BodyBudget:
    def __init__(self, store: Store[bytes, Any]) -> None:
        self._store = store
        self.pins: dict[int, _Pin] = {}
        self.capacity = store.maxsize
        self.allowance = 0
        self.reserved = 0

    @property
    def spare(self) -> int:
        """How much more can be reserved with nothing evicted."""
        return self.allowance + self.capacity - self._store.currsize - self.reserved

    def is_stored(self, entry: Entry) -> bool:
        """Whether its body is, perhaps under the entry that it renews."""
        stored = self._store.peek(entry.key)
        return stored is not None and stored.body is entry.body

    def reserve(self, size: int) -> bool:
        """Never evicts: a fetch may yet fail, or be refused by the policy."""
        if size > self.spare:
            return False
        self.reserved += size
        self.settle()
        return True

    def release(self, size: int) -> None:
        self.reserved -= size
        self.settle()

    def settle(self) -> None:
        # Shrinking can evict a body that is being read, and so add to what is reserved.
        while self._store.maxsize != (room := self._room()):
            self._store.resize(room)

    def pin(self, body: bytes, is_stored: bool) -> None:
        pin = self.pins.get(id(body))
        if pin is None:
            pin = self.pins[id(body)] = _Pin(body, is_stored)
            self.reserved += 0 if is_stored else len(body)
        pin.readers += 1

    def unpin(self, body: bytes) -> None:
        pin = self.pins[id(body)]
        pin.readers -= 1
        if not pin.readers:
            del self.pins[id(body)]
            if not pin.is_stored:
                self.release(len(body))

    def note(self, body: bytes, *, is_stored: bool) -> None:
        """The body has entered or left the store. The caller settles afterwards."""
        pin = self.pins.get(id(body))
        if pin is not None and pin.is_stored != is_stored:
            pin.is_stored = is_stored
            self.reserved += -len(body) if is_stored else len(body)

    def _room(self) -> int:
        return max(0, self.capacity - max(0, self.reserved - self.allowance))


class BodyReader:
    """Hands out a large body in copied pieces: a view would keep all of it alive, uncounted."""

    def __init__(
        self, budget: BodyBudget, body: bytes, start: int, stop: int, is_stored: bool
    ) -> None:
        budget.pin(body, is_stored)
        self._budget = budget
        self._body: bytes | None = body
        self._position = start
        self._stop = stop

    async def read(self) -> bytes:
        start = self._position
        self._position = min(start + PIECE, self._stop)
        return (self._body or b"")[start : self._position]

    def skip(self, count: int) -> None:
        self._position += count

    def take_view(self, most: int, copied: int) -> bytes | memoryview:
        """Up to `most` bytes. The last `copied` bytes of all come by themselves, as a copy."""
        body, start, tail = self._body or b"", self._position, self._stop - copied
        if start >= tail:
            self._position = self._stop
            return body[start : self._stop]
        self._position = min(start + most, tail)
        return memoryview(body)[start : self._position]

    def rest(self) -> bytes:
        """All that is left, for a caller that cannot stream. A whole body is not copied."""
        return (self._body or b"")[self._position : self._stop]

    def close(self) -> None:
        if self._body is not None:
            self._budget.unpin(self._body)
            self._body = None
