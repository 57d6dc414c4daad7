"""The disk tier. One thread makes all changes, in the order given, and another reads."""

import asyncio
import errno
import secrets
import sqlite3
import time
import zlib
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from keepworth.config.schema import Disk
from keepworth.model import keys
from keepworth.model.entry import Entry
from keepworth.model.purges import Purge
from keepworth.rules.reasons import Reason
from keepworth.storage import record
from keepworth.storage.disk.blocks import read_block, write_block
from keepworth.storage.disk.bodies import GrowingBody, StoredBody
from keepworth.storage.disk.index import Index, Row, prepare
from keepworth.storage.disk.presence import Presence
from keepworth.storage.disk.reading import read_body, read_records
from keepworth.storage.tier import Block, Choose, Spool, Tier, TierError

T = TypeVar("T")

_FAULTS = (OSError, sqlite3.Error, record.Corrupt)
_MIB = 2**20
_WRITE_SECONDS, _READ_SECONDS, _RETRY_SECONDS = 0.1, 2, 1
_SMALL_BYTES = 64 * 1024
_PRESENCE_SECONDS = 0.5
_MOST_TOUCHES = 10_000
# SQLite's log comes on top of its pages.
_LOG_ALLOWANCE = 2 * _MIB


class _Spool(GrowingBody):
    """Reserves room as it grows."""

    reserved = 0
    reserve: Callable[[str, int], Awaitable[None]]

    async def append(self, piece: bytes) -> None:
        if self.length + len(piece) > self.reserved:
            self.reserved = (self.length + len(piece)) * 5 // 4
            await self.reserve(self.name, self.reserved)
        await super().append(piece)


def _row_of(entry: Entry, checksum: int | None) -> Row:
    if isinstance(entry.file, StoredBody):
        body: bytes | str = entry.file.name
        sums = entry.file.sums
    else:
        body, sums = entry.body, [zlib.crc32(entry.body) if checksum is None else checksum]
    data = record.encode(entry, length=entry.length, sums=sums)
    size = 0 if entry.sliced else entry.length
    return Row(entry.key, data, body, size, entry.cost, entry.expires, time.time(), entry.tags)


class DiskTier(Tier):
    name = Reason.DISK

    def __init__(self, settings: Disk, clock: Callable[[], float] = time.time) -> None:
        super().__init__()
        self._folder = Path(settings.path)
        self._clock = clock
        self.resize(settings.size)
        self._writing, self._reading = (ThreadPoolExecutor(1, "disk") for _ in range(2))
        self._queued: dict[bytes, Entry] = {}
        self._unwritten: dict[bytes, dict[bytes, Entry]] = {}
        self._queued_bytes = self._used = 0
        self._touches: dict[bytes, int] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._tasks: set[asyncio.Future[Any]] = set()
        self._is_closing = False
        self._unpurged: set[str] = set()
        # How far the fleet's purges have been applied.
        self.position = ""

    def resize(self, size: int) -> None:
        self._size = size
        self._capacity = size - min(_LOG_ALLOWANCE, size // 4)
        self.largest_file = self._capacity // 2

    async def open(self) -> None:
        await asyncio.to_thread(prepare, self._folder)
        self._writer, self._reader = Index(self._folder), Index(self._folder)
        self._presence = Presence(self._reading, self._reader.holds_any, _PRESENCE_SECONDS)
        with suppress(*_FAULTS):
            self.position = self._reader.value("SELECT value FROM state WHERE name = 'position'")
        self._change(self._index_xkeys)
        self._write_queued()

    async def close(self) -> None:
        self._is_closing = True
        self._write_queued()
        while self._tasks:
            await asyncio.wait(self._tasks)
        for executor, index in ((self._reading, self._reader), (self._writing, self._writer)):
            await asyncio.wrap_future(executor.submit(index.close))
            executor.shutdown()

    def levels(self) -> dict[str, float]:
        return {"disk_bytes": self._used, "disk_capacity_bytes": self._size}

    def unwritten(self, request_key: bytes) -> list[Entry]:
        return list(reversed(self._unwritten.get(request_key, {}).values()))

    async def lacks(self, request_key: bytes) -> bool:
        if request_key in self._unwritten or not self._presence.is_worth_asking:
            return False
        return await self._presence.is_absent(request_key)

    async def find(self, request_key: bytes, choose: Choose) -> Entry | None:
        purged = list(self.pending.values())
        unwritten = self.unwritten(request_key)
        try:
            async with asyncio.timeout(_READ_SECONDS):
                reading = self._reading.submit(read_records, self._reader, request_key)
                rows = await asyncio.wrap_future(reading)
                self._presence.learn(not rows)
                # What is being written came after every pending purge that covers it.
                sound = [each for each in rows if not any(purge.covers(each) for purge in purged)]
                entry = choose([*unwritten, *sound])
                if entry is not None and entry in rows:
                    place = self._reader, self._folder / "bodies", self._on_damage
                    reading_body = self._reading.submit(read_body, *place, entry, *rows[entry])
                    if not await asyncio.wrap_future(reading_body):
                        return None
                    self._note_hits(entry.key, 1)
                return entry
        except _FAULTS as error:
            self.failed(str(error) or "reading took too long")
            if isinstance(error, record.Corrupt):
                self.purge([Purge("url", keys.scope_of_change(request_key))])
            return None

    def store(self, entry: Entry) -> None:
        if replaced := self._queued.pop(entry.key, None):
            self.backlog.remove(replaced)
        length = 0 if entry.sliced else entry.length
        if length > self.largest_file or self._is_closing or not self.backlog.add(entry):
            self.dropped += 1
            self._unwritten.get(entry.request_key, {}).pop(entry.key, None)
            if isinstance(entry.file, GrowingBody):
                entry.file.abandon()
            if len(self._tasks) < _MOST_TOUCHES:
                # An older version must not outlive the one that replaced it.
                self._change(
                    partial(self._writer.run, "DELETE FROM entries WHERE key = ?", (entry.key,))
                )
            return
        self._queued[entry.key] = self._unwritten.setdefault(entry.request_key, {})[entry.key] = (
            entry
        )
        self._queued_bytes += entry.size
        if self._queued_bytes > _MIB:
            self._write_queued()
        else:
            self._write_soon()

    def touch(self, entry: Entry) -> None:
        self._note_hits(entry.key, (entry.hits + 1) // 2)

    def purge(self, purges: Sequence[Purge]) -> "asyncio.Future[int]":
        self._write_queued()
        held = self._hold(purges)
        for purge in held:
            for request_key in list(self._unwritten):
                entries = self._unwritten[request_key]
                self._unwritten[request_key] = {
                    k: v for k, v in entries.items() if not purge.covers(v)
                }
        return self._purge_until_done(held)

    def save_position(self, position: str) -> None:
        def save() -> None:
            # The purges before it have been tried by now. One that failed must be heard again.
            if not self._unpurged:
                self._writer.run("UPDATE state SET value = ? WHERE name = 'position'", (position,))

        self._change(save)

    async def spool(self, length: int | None) -> Spool | None:
        def create() -> _Spool:
            name = f"{secrets.token_hex(16)}.body"
            self._make_room(name, length or 0)
            # Until it is locked, the transaction keeps others from taking it for a leftover.
            with self._writer.transaction():
                self._writer.reserve(name, length or 0)
                return _Spool(self._folder / "bodies" / name, length or 0, self._on_damage)

        try:
            spool = await asyncio.shield(self._change(create))
        except _FAULTS:
            return None
        spool.reserved, spool.reserve = length or 0, self._reserve
        return spool

    async def store_block(self, block: Entry) -> bool:
        def write() -> None:
            write_block(self._writer, self._folder / "bodies", block, self._capacity)
            self._used = self._writer.used()

        if self._is_closing or len(block.body) > self.largest_file:
            return False
        with suppress(*_FAULTS):
            await asyncio.shield(self._change(write))
            return True
        return False

    async def read_block(self, key: bytes) -> Block | None:
        purged = list(self.pending.values())
        try:
            async with asyncio.timeout(_READ_SECONDS):
                rows = await asyncio.wrap_future(self._reading.submit(self._reader.records, key, 1))
            if not rows:
                return None
            _, data, _, name = rows[0]
            block = await asyncio.to_thread(read_block, self._folder / "bodies", key, data, name)
        except _FAULTS as error:
            self.failed(str(error) or "reading took too long")
            return None
        if block is None or any(purge.covers(block.entry) for purge in purged):
            return None
        self._note_hits(key, 1)
        return block

    async def keys_between(self, first: bytes, stop: bytes, most: int) -> list[bytes]:
        with suppress(*_FAULTS):
            async with asyncio.timeout(_READ_SECONDS):
                reading = self._reading.submit(self._reader.keys_between, first, stop, most)
                return await asyncio.wrap_future(reading)
        return []

    async def _reserve(self, name: str, size: int) -> None:
        try:
            await asyncio.shield(self._change(partial(self._make_room, name, size)))
        except sqlite3.Error as error:
            raise OSError(errno.EIO, str(error)) from None

    def _change(self, work: Callable[[], T]) -> "asyncio.Future[T]":
        """Queue work for the writing thread. A failure is logged whether or not it is awaited."""

        def finish(future: "asyncio.Future[T]") -> None:
            self._tasks.discard(future)
            error = None if future.cancelled() else future.exception()
            self.is_up = error is None
            if error is not None:
                self.failed(error)

        future = asyncio.wrap_future(self._writing.submit(work))
        self._tasks.add(future)
        future.add_done_callback(finish)
        return future

    def _purge_until_done(self, purges: list[Purge]) -> "asyncio.Future[int]":
        loop, now = asyncio.get_running_loop(), self._clock()
        result: asyncio.Future[int] = loop.create_future()

        def carry_out() -> int:
            self._unpurged.update(each.name for each in purges)
            before = self._writer.changes()
            count = sum(self._writer.purge(purge, now) for purge in purges)
            if self._writer.changes() > before:
                self._writer.flush()
            is_total = any(
                each.kind == "prefix" and not each.what and not each.is_soft for each in purges
            )
            self._unpurged -= self._unpurged if is_total else {each.name for each in purges}
            return count

        def retry() -> None:
            if (
                left := [each for each in purges if each.name in self.pending]
            ) and not self._is_closing:
                self._purge_until_done(left)

        def finish(future: "asyncio.Future[int]") -> None:
            if error := future.exception():
                loop.call_later(_RETRY_SECONDS, retry)
                result.set_exception(TierError(f"the disk has not taken the purge yet: {error}"))
                result.exception()  # Nobody need be waiting.
            else:
                for purge in purges:
                    self.pending.pop(purge.name, None)
                result.set_result(future.result())
                if future.result():
                    self._write_soon()

        self._change(carry_out).add_done_callback(finish)
        return result

    def _note_hits(self, key: bytes, hits: int) -> None:
        if len(self._touches) < _MOST_TOUCHES:
            self._touches[key] = self._touches.get(key, 0) + hits
            self._write_soon()

    def _write_soon(self) -> None:
        if self._timer is None and not self._is_closing:
            self._timer = asyncio.get_running_loop().call_later(_WRITE_SECONDS, self._write_queued)

    def _write_queued(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        elif self._used and not self._queued:
            return
        entries, touches = list(self._queued.values()), self._touches
        self._queued, self._touches, self._timer, self._queued_bytes = {}, {}, None, 0
        # In the thread, each checksum would let go of the GIL, and then wait to get it back.
        summed = [(e, zlib.crc32(e.body) if len(e.body) <= _SMALL_BYTES else None) for e in entries]

        def written(_: object) -> None:
            for entry in entries:
                self.backlog.remove(entry)
                others = self._unwritten.get(entry.request_key, {})
                if others.get(entry.key) is entry:
                    del others[entry.key]
                if not others:
                    self._unwritten.pop(entry.request_key, None)

        self._change(partial(self._write, summed, touches)).add_done_callback(written)

    def _on_damage(self, name: str) -> None:
        self.failed(f"the body in {name} is corrupt")
        self._change(partial(self._writer.run, "DELETE FROM entries WHERE file = ?", (name,)))

    # The methods below run in the writing thread.

    def _index_xkeys(self) -> None:
        """The first release did not take xkey for a tag, so its entries are indexed once."""
        index = self._writer
        if index.value("SELECT 1 FROM state WHERE name = 'xkeys'"):
            return
        query = "SELECT id, key, record FROM entries WHERE CAST(record AS TEXT) LIKE '%xkey: %'"
        with index.transaction():
            for number, key, data in index.run(query):
                with suppress(record.Corrupt):
                    for tag in record.decode(data, keys.request_key_of(key))[0].tags:
                        index.run("INSERT OR IGNORE INTO tags VALUES (?, ?)", (tag, number))
            index.run("INSERT OR IGNORE INTO state VALUES ('xkeys', 1)")

    def _make_room(self, name: str, size: int) -> None:
        """Downloads in progress may take only so much, or they would empty the tier."""
        index = self._writer
        index.shrink_to(self._capacity)
        others = index.value("SELECT total(size) FROM files WHERE is_loose AND name != ?", name)
        if others + size > self._capacity * 2 // 3:
            raise OSError(errno.ENOSPC, "too many large downloads are in progress")
        held = index.value("SELECT total(size) FROM files WHERE name = ?", name)
        index.shrink_to(self._capacity - int(size - held))
        index.leave_room(int(size - held))
        # Committed before the file is made, or a crash could leave one that nothing knows of.
        index.reserve(name, size)

    def _write(self, summed: list[tuple[Entry, int | None]], touches: dict[bytes, int]) -> None:
        index, entries = self._writer, [entry for entry, _ in summed]
        try:
            if entries:
                # They are in the log and in the database at once.
                index.leave_room(2 * sum(entry.size for entry in entries))
            rows = [_row_of(*each) for each in summed]
            with index.transaction():
                index.put_all(rows)
                index.touch_all(touches)
        finally:
            for entry in entries:
                if isinstance(entry.file, GrowingBody):
                    entry.file.abandon()
        index.shrink_to(self._capacity)
        self._used = index.used()
