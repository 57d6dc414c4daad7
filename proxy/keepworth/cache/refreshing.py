"""Tells the planners what happens to entries, and renews those that they name."""

from keepworth.cache.routing import Router
from keepworth.cache.speculating import Outcome, Speculator, Wanted
from keepworth.cache.state import State
from keepworth.cache.templates import request_from
from keepworth.config.costs import Cost, Refresh
from keepworth.model import keys
from keepworth.model.entry import Entry
from keepworth.model.recent import Recent
from keepworth.model.route import Route
from keepworth_policies.refresh import RefreshPlanner

Planner = RefreshPlanner[bytes]

# A key whose refresh got an unexpected answer is left to its clients for this long.
_REST_SECONDS, _REST_LIFETIMES = 600.0, 10
_MOST_REPLAYED_HITS = 16


class Refresher:
    """Routes with the same budget and cost share a planner, and so their savings."""

    def __init__(self, cache: State, speculator: Speculator) -> None:
        self._cache, self._speculator = cache, speculator
        self._planners: dict[tuple[float, Cost], Planner] = {}
        self.planner_of: dict[Route, Planner] = {}
        self._resting: Recent[float] = Recent(16384)

    def take_routes(self, router: Router) -> None:
        self._count_outcomes()
        old, self._planners, self.planner_of = self._planners, {}, {}
        for route in router.routes():
            if route.refresh_budget or route.prefetch:
                terms = route.refresh_budget or Refresh().budget, route.cost
                if terms not in self._planners:
                    self._planners[terms] = old.get(terms) or RefreshPlanner(terms[0])
                self.planner_of[route] = self._planners[terms]

    def track(self, route: Route, entry: Entry, cost: float, seconds: float) -> bool:
        """Plan for an entry that has just been stored, whose cost then earns its share."""
        planner = self.planner_of.get(route)
        if planner is None or entry.template is None or not self._cache.memory.holds(entry):
            return False
        if (now := self._cache.clock()) < self._resting.get(hash(entry.key), 0):
            return False
        planner.fetched(entry.key, now, entry.expires, cost, seconds)
        return True

    def track_unpaid(self, route: Route, entry: Entry) -> None:
        if self.track(route, entry, entry.cost, entry.seconds):
            planner = self.planner_of[route]
            planner.refund(-planner.budget * entry.cost)

    def hit_in_any(self, key: bytes, hits: int, now: float) -> None:
        """For hits whose route is not known. Only the planner that has the key takes notice."""
        for planner in self._planners.values():
            for _ in range(min(hits, _MOST_REPLAYED_HITS)):
                planner.hit(key, now)

    def forget(self, key: bytes) -> None:
        for planner in self._planners.values():
            planner.forget(key)

    def start_due(self, now: float) -> None:
        for planner in self._planners.values():
            for key in planner.due(now, max(self._speculator.room, 0)):
                self._speculator.start(self._refresh(planner, key))
        self._count_outcomes()

    async def _refresh(self, planner: Planner, key: bytes) -> None:
        cache, outcome = self._cache, Outcome()
        try:
            outcome = await self._renew(key)
        finally:
            (entry, fetch), now = outcome, cache.clock()
            if entry is not None and entry.key == key and cache.memory.holds(entry):
                spent = entry if fetch is None else fetch.time
                planner.refreshed(
                    key, now, entry.expires, spent.cost, spent.seconds, fetch is not None
                )
                if fetch is not None and fetch.demand:
                    planner.hit(key, now)
            else:
                planner.failed(key, now, fetch.time.cost if fetch else 0.0)
                cache.counters.refreshes["refresh", "failed"] += fetch is not None
                if fetch is not None and fetch.is_unexpected and fetch.stale is not None:
                    lifetime = fetch.stale.expires - fetch.stale.born
                    rest = max(_REST_SECONDS, _REST_LIFETIMES * lifetime)
                    self._resting.note(hash(key), now + rest)

    async def _renew(self, key: bytes) -> Outcome:
        cache, entry = self._cache, self._cache.memory.store.peek(key)
        if entry is None or entry.template is None:
            return Outcome()
        host, target = keys.host_and_target(key)
        request = request_from(cache.router, entry.template, host, target)
        # A reload may have changed its route.
        if request.bypass or not request.route.refresh_budget:
            return Outcome()
        if cache.memory.find(request, cache.clock()) is not entry:
            return Outcome()
        # A tier's copy is no use if it is hardly newer.
        until = max(entry.expires, cache.clock()) + (entry.expires - entry.born) / 3
        return await self._speculator.obtain(request, Wanted(until, is_refresh=True))

    def _count_outcomes(self) -> None:
        counts = self._cache.counters.refreshes
        for planner in self._planners.values():
            counts["refresh", "used"] += planner.used
            counts["refresh", "unused"] += planner.unused
            planner.used = planner.unused = 0
