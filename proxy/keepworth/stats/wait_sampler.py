"""Keeps a bounded sample of the requests that waited for the origin.

What a setting would save shows only in requests that repeat, so the sample is of unbroken runs.
Quiet traffic is one run. Heavy traffic is recorded in bursts, which bounds the cost.
"""

import zlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter

from keepworth.model.compression import LEAST_BYTES
from keepworth.model.entry import Entry
from keepworth.model.messages import Request, Response, Result
from keepworth.rules.codings import is_text
from keepworth.rules.reasons import Reason
from keepworth.stats.waits import packed_wait
from keepworth.storage.memory import Memory

MOST_BYTES = 3 * 2**20
_BATCH_BYTES, _RECORD_OVERHEAD = 32 * 1024, 48
# Records are earned by the second and by the wait. Once spent, a burst of them must build up.
_MOST_SAVED, _BURST, _PER_SECOND, _PER_WAIT = 4096, 512, 5, 1 / 8
# Digesting this much of a body takes as long as the rest of a record.
_BYTES_PER_RECORD = 64 * 1024
_FIRST_TRIALS, _TRIAL_EVERY, _TRIAL_BYTES = 8, 512, 16 * 1024
_REMOVED = frozenset((Reason.PURGED, Reason.INVALIDATED, Reason.CHANGED, Reason.RECONFIGURED))


@dataclass(slots=True)
class Batch:
    """From `began` until the next batch. `skipped` is the part of `waited` between bursts."""

    began: float
    records: list[bytes] = field(default_factory=list)
    size: int = 0
    requests: int = 0
    waited: float = 0.0
    skipped: float = 0.0


@dataclass(frozen=True, slots=True)
class Sample:
    """`text_ratio` is what gzip would leave of the text that is stored."""

    batches: list[Batch]
    now: float
    is_complete: bool
    text_ratio: float | None


class WaitSampler:
    def __init__(self, memory: Memory, clock: Callable[[], float], most_bytes: int) -> None:
        self._memory, self._clock = memory, clock
        self._batch = Batch(clock())
        self._batches = deque([self._batch], max(most_bytes // _BATCH_BYTES, 2))
        self._has_dropped = False
        self.is_open = True
        self._allowance, self._counted_at = float(_MOST_SAVED), clock()
        self._stored = self._trials = self._plain_bytes = self._gzip_bytes = 0

    def note(self, request: Request, response: Response) -> None:
        """Of a finished request that made a fetch, or waited for one."""
        time, batch, now = response.fetched or response.awaited, self._batch, self._clock()
        assert time is not None
        seconds = time.seconds
        if response.fetched is None:
            seconds = min(seconds, max((time.ended or perf_counter()) - request.started, 0))
        batch.requests += 1
        batch.waited += seconds
        self._allowance += _PER_WAIT + abs(now - self._counted_at) * _PER_SECOND
        self._counted_at = now
        if not self.is_open:
            batch.skipped += seconds
            self.is_open = self._allowance >= _BURST
            return
        spent = 1 + min(time.size / _BYTES_PER_RECORD, _BURST)
        self._allowance = min(self._allowance, _MOST_SAVED) - spent
        self.is_open = self._allowance > 0
        if response.result is Result.ERROR or response.result is Result.STALE:
            return
        was_purged = self._memory.why_absent(request.url) in _REMOVED
        if record := packed_wait(request, response, time, seconds, now, was_purged):
            self._keep(record, now)
            if response.entry is not None:
                self._try_gzip(response.entry, response)

    def sample(self) -> Sample:
        is_complete = not self._has_dropped and not any(each.skipped for each in self._batches)
        ratio = self._gzip_bytes / self._plain_bytes if self._plain_bytes else None
        last = self._batch
        copy = Batch(last.began, last.records[:], 0, last.requests, last.waited, last.skipped)
        return Sample([*list(self._batches)[:-1], copy], self._clock(), is_complete, ratio)

    def _keep(self, record: bytes, now: float) -> None:
        batch = self._batch
        batch.records.append(record)
        batch.size += len(record) + _RECORD_OVERHEAD
        if batch.size >= _BATCH_BYTES:
            self._has_dropped |= len(self._batches) == self._batches.maxlen
            self._batch = Batch(now)
            self._batches.append(self._batch)

    def _try_gzip(self, entry: Entry, response: Response) -> None:
        fields = response.headers.fields
        if len(entry.body) < LEAST_BYTES or entry.is_compressed or b"content-encoding" in fields:
            return
        self._stored += 1
        if self._trials < _FIRST_TRIALS + self._stored // _TRIAL_EVERY and is_text(fields):
            self._trials += 1
            part = entry.body[:_TRIAL_BYTES]
            self._plain_bytes += len(entry.body)
            self._gzip_bytes += len(entry.body) * len(zlib.compress(part)) // len(part)
