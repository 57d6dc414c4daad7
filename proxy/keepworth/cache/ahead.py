"""Runs `refresh` and `prefetch`. While neither is on, the engine has no observer."""

import asyncio

from keepworth.cache.in_flight import Fetch
from keepworth.cache.prefetching import Prefetcher
from keepworth.cache.refreshing import Refresher
from keepworth.cache.speculating import Speculator
from keepworth.cache.state import Page, State
from keepworth.model.entry import Entry
from keepworth.model.messages import OriginResponse, Request, Upstream
from keepworth.rules.subresources import Subresource

_TICK_SECONDS = 0.1


class Ahead:
    def __init__(self, cache: State, upstream: Upstream) -> None:
        self._cache = cache
        self._speculator = Speculator(cache, upstream)
        self._refresher = Refresher(cache, self._speculator)
        self._prefetcher = Prefetcher(cache, self._speculator, self._refresher)
        self._timer: asyncio.TimerHandle | None = None

    def take_settings(self) -> None:
        """At the start, and after each reload."""
        cache = self._cache
        self._stop()
        self._refresher.take_routes(cache.router)
        self._prefetcher.is_on = any(route.prefetch for route in self._refresher.planner_of)
        if self._refresher.planner_of:
            cache.observer, cache.memory.on_lost = self, self._refresher.forget
            self.tick()

    async def close(self) -> None:
        self._stop()
        await self._prefetcher.pages.close()
        await self._speculator.close()

    def tick(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(_TICK_SECONDS, self.tick)
        self._prefetcher.start_due(now := self._cache.clock())
        self._refresher.start_due(now)

    def hit(self, request: Request, entry: Entry, now: float) -> None:
        if entry.key in self._prefetcher.unproven:
            self._prefetcher.used(request, entry)
        elif entry.template and (planner := self._refresher.planner_of.get(request.route)):
            planner.hit(entry.key, now)

    def hit_on_copy(self, entry: Entry, hits: int, now: float) -> None:
        self._refresher.hit_in_any(entry.key, hits, now)

    def suggested(self, page: Page, found: list[Subresource]) -> None:
        self._prefetcher.take_over(page, found)

    def loaded(self, request: Request, entry: Entry) -> None:
        self._refresher.track_unpaid(request.route, entry)

    def answered(self, fetch: Fetch, response: OriginResponse) -> None:
        if fetch.request.route.prefetch:
            self._prefetcher.watch(fetch, response)

    def fetched(self, fetch: Fetch) -> None:
        route, entry, time = fetch.request.route, fetch.entry, fetch.time
        if self._prefetcher.is_on:
            self._prefetcher.learn_from(fetch)
        planner = self._refresher.planner_of.get(route)
        if planner is None or fetch.request.is_speculative or not fetch.status:
            return
        self._speculator.note_pace(fetch)
        if entry is None or not self._refresher.track(route, entry, time.cost, time.seconds):
            planner.paid(time.cost)

    def _stop(self) -> None:
        self._cache.observer = self._cache.memory.on_lost = None
        if self._timer is not None:
            self._timer.cancel()
