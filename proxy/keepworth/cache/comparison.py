"""Feeds the shadow caches from the engine, and sets their figures against the real ones."""

import re
from collections import deque
from functools import partial
from itertools import count

from keepworth.cache.accounting import FROM_CACHE
from keepworth.cache.context import Context
from keepworth.cache.entry import Entry
from keepworth.cache.messages import Request, Response
from keepworth.cache.sample import Amounts, Copy, Misses, Result, Sample, Seen
from keepworth.cache.shadows import Estimate, Shadows
from keepworth.config.schema import Cache
from keepworth.rules.reuse import demands_own_fetch

_GRACE = 1000
_RESULTS: dict[str, Result] = {
    "hit": "hit",
    "collapsed": "hit",
    "stale": "stale",
    "revalidated": "renewed",
}
_VALIDATORS = re.compile(rb"\n(?i:etag|last-modified): [^\r]*+")
_first_marks = count(4, 4)


class Comparison:
    """Its figures run from when it was made: the start, or a reload that changed `cache`."""

    def __init__(self, context: Context, settings: Cache, history_bytes: int) -> None:
        self._context = context
        self.shadows = Shadows(
            settings, settings.memory - history_bytes, history_bytes, context.clock
        )
        samples = self.shadows.samples
        # An entry's mark is this, plus a bit for each sample that it is in.
        self.unsampled = next(_first_marks)
        self._by_mark = {
            self.unsampled + bits: [each for n, each in enumerate(samples) if bits >> n & 1]
            for bits in range(4)
        }
        self._dear = samples[-1] if samples else None
        self._from_tiers = Misses()
        self._before = self._real()
        self._latest: deque[int] = deque(maxlen=8)

    def finished(self, request: Request, response: Response, entry: Entry, sent: int) -> None:
        result = _RESULTS.get(response.result, "replaced" if response.reason == "stale" else "miss")
        # Shadows stand for memory alone, so what a tier supplied is a miss.
        if request.found and response.result in FROM_CACHE:
            self._from_tiers.add((1, sent, entry.seconds, entry.cost), 1)
            result = "miss"
        if entry.mark == self.unsampled or entry.file is not None:
            return
        # No cache would have spared a client that insists, or that the entry is not for.
        if response.reason in ("request", "miss") or (
            result == "miss" and demands_own_fetch(request.route.directives(request.headers.fields))
        ):
            return
        if self._by_mark.get(entry.mark) or self._mark(entry):
            self.observe(entry, result, sent, self._context.clock())

    def observe(self, entry: Entry, result: Result, sent: int, now: float) -> None:
        code, seen = hash(entry.key), None
        for sample in self._by_mark.get(entry.mark) or self._mark(entry):
            if sample.has_thinned and not sample.wants(code, entry.size):
                self._mark(entry)
                continue
            if sample is self._dear and result == "hit" and self._is_too_busy(sample, code):
                continue
            if sample.request(code, now) and result == "hit":
                continue
            seen = seen or self._seen(entry, result, sent, now)
            sample.fetch(seen)

    def _seen(self, entry: Entry, result: Result, sent: int, now: float) -> Seen:
        # A shadow's copy expires with the real one, which may have been old on arrival.
        expires = now + entry.expires - entry.born if result == "stale" else entry.expires
        version = hash(b"".join(_VALIDATORS.findall(entry.head)))
        purged, grace = self._context.purged, entry.permits.while_revalidating
        copy = Copy(expires, entry.size, entry.cost, version, purged.count, grace)
        amounts = 1, sent, entry.seconds, entry.cost
        return Seen(hash(entry.key), now, result, amounts, copy, partial(purged.cover, entry))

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
        a, b, c, d = self._from_tiers.amounts
        return (hits - a, hit_bytes - b, seconds - c, cost - d), (
            counts.read_requests,
            counts.read_bytes,
            *spent,
        )
