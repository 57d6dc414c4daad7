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
_numbers = count(1)


class Comparison:
    """Its figures run from when it was made: the start, or a reload that changed `cache`."""

    def __init__(self, context: Context, settings: Cache, history_bytes: int) -> None:
        self._context = context
        self.number = next(_numbers)
        self.shadows = Shadows(settings, settings.memory - history_bytes, history_bytes)
        self._before = self._real()
        self._latest: deque[int] = deque(maxlen=8)

    def observe(self, request: Request, response: Response, entry: Entry, sent: int) -> None:
        # No cache would have answered a client that insisted, or that the entry is not for.
        if not entry.seconds or response.reason in ("request", "miss"):
            return
        # Shadows stand for memory, so what a tier supplied is a miss.
        result = "miss" if request.found else _RESULTS.get(response.result, "miss")
        code, size, is_sampled = hash(entry.key), entry.size, False
        for sample in self.shadows.samples:
            if not sample.wants(code, size):
                continue
            is_sampled = True
            if result == "hit" and code in self._latest and self._is_too_busy(sample, code):
                continue
            now = self._context.clock()
            expires = now + entry.expires - entry.born + entry.permits.while_revalidating
            sample.observe(code, size, (1, sent, entry.seconds, entry.cost), now, expires, result)
        if is_sampled:
            self._latest.append(code)
        else:
            entry.left_out_of = self.number

    def _is_too_busy(self, sample: Sample, code: int) -> bool:
        """A very popular key in the sample must not take more than its share of the CPU."""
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
