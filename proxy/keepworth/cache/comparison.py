"""Feeds the shadow caches from the engine, and sets their figures against the real ones."""

from collections import deque
from itertools import count

from keepworth.cache.accounting import FROM_CACHE
from keepworth.cache.context import Context
from keepworth.cache.entry import Entry
from keepworth.cache.messages import Request, Response
from keepworth.cache.sample import Amounts, Sample
from keepworth.cache.shadows import Estimate, Shadows
from keepworth.config.schema import Cache

_GRACE = 1000
_RESULTS = {"hit": "hit", "collapsed": "hit", "revalidated": "renewed", "stale": "renewed"}
_first_marks = count(4, 4)


def shadow_result(request: Request, response: Response) -> str | None:
    """None if no cache would have answered: the client insisted, or the entry is not for it."""
    if response.reason in ("request", "miss"):
        return None
    # Shadows stand for memory, so what a tier supplied is a miss.
    return "miss" if request.found else _RESULTS.get(response.result, "miss")


class Comparison:
    """Its figures run from when it was made: the start, or a reload that changed `cache`."""

    def __init__(self, context: Context, settings: Cache, history_bytes: int) -> None:
        self._context = context
        self.shadows = Shadows(settings, settings.memory - history_bytes, history_bytes)
        samples = self.shadows.samples
        # An entry's mark is this, plus a bit for each sample that it is in.
        self.unsampled = next(_first_marks)
        self._by_mark = {
            self.unsampled + bits: [each for n, each in enumerate(samples) if bits >> n & 1]
            for bits in range(4)
        }
        self._dear = samples[-1] if samples else None
        self._before = self._real()
        self._latest: deque[int] = deque(maxlen=8)

    def observe(self, entry: Entry, result: str, sent: int, now: float) -> None:
        """`result` is one that `shadow_result` gives."""
        samples = self._by_mark.get(entry.mark) or self._mark(entry)
        code = hash(entry.key)
        for sample in samples:
            if sample is self._dear and result == "hit" and self._is_too_busy(sample, code):
                continue
            lacking = sample.request(code, now)
            if not lacking and result != "miss":
                continue
            if sample.wants(code, size := entry.size):
                expires = now + entry.expires - entry.born + entry.permits.while_revalidating
                amounts = 1, sent, entry.seconds, entry.cost
                sample.fetch(lacking, (code, size, amounts, now, expires, result))
            else:
                self._mark(entry)

    def _mark(self, entry: Entry) -> list[Sample]:
        """Note on a complete entry which samples it is in, to spare its hits the question."""
        if not entry.seconds:
            return []
        code, size, mark = hash(entry.key), entry.size, self.unsampled
        for index, sample in enumerate(self.shadows.samples):
            mark += sample.wants(code, size) << index
        entry.mark = mark
        return self._by_mark[mark]

    def _is_too_busy(self, sample: Sample, code: int) -> bool:
        """A very popular key in the sample must not take more than its share of the CPU."""
        if code not in self._latest:
            self._latest.append(code)
            return False
        requests = self._context.accounting.read_requests - self._before[1][0]
        return sample.requests * sample.one_in > requests + _GRACE and sample.holds(code)

    def estimates(self) -> list[Estimate]:
        """Empty while the sample is too small."""
        saved, totals = (
            (a - e, b - f, c - g, d - h)
            for (a, b, c, d), (e, f, g, h) in zip(self._real(), self._before, strict=True)
        )
        store = self._context.catalog.store
        has_room = not store.evictions + store.refusals and 2 * store.currsize < store.maxsize
        return list(self.shadows.estimates(saved, totals, has_room))

    def _real(self) -> tuple[Amounts, Amounts]:
        counts = self._context.accounting
        hits, hit_bytes = (
            sum(map(each.__getitem__, FROM_CACHE)) for each in (counts.requests, counts.bytes)
        )
        seconds, cost = counts.saved_seconds, counts.saved_cost
        spent = seconds + counts.read_origin_seconds, cost + counts.read_origin_cost
        return (hits, hit_bytes, seconds, cost), (counts.read_requests, counts.read_bytes, *spent)
