"""A route's `health`: asks each backend of an origin, regularly, whether it is well."""

import asyncio
import logging
from time import perf_counter

from keepworth.config.routes import Health
from keepworth.model.messages import ProxyError, Request, drop_frames
from keepworth.model.route import Route
from keepworth.rules.headers import Headers
from keepworth.upstream.backends import Backend, Backends
from keepworth.upstream.heads import edited, head_of, host_for

log = logging.getLogger("keepworth")

# One odd answer changes nothing.
_CHECKS_TO_AGREE = 2


class HealthCheck:
    def __init__(self, backends: Backends, settings: Health, route: Route, via: bytes) -> None:
        self._backends, self._settings, origin = backends, settings, backends.origin
        sites = (each.encode() for each in route.settings.match.host if "*" not in each)
        headers = Headers([(b"User-Agent", b"keepworth-health"), (b"Connection", b"close")])
        request = Request(b"GET", next(sites, origin.authority), settings.path.encode(), headers)
        request.route, request.bypass, self._request = route, None, request
        head = head_of(request, request.target, host_for(request, origin), b"", via)
        # It also tells this check from others of the same origin.
        self.head = edited(request, head)
        # By backend: the last result, and how many times in a row it has come.
        self._runs: dict[str, tuple[bool, int]] = {}

    async def run(self) -> None:
        backends = self._backends
        while True:
            backends.keep_current(began := perf_counter())
            if backends.lookup is not None:
                await asyncio.wait([backends.lookup], timeout=self._settings.timeout)
            runs = await asyncio.gather(*map(self._check, checked := backends.current))
            self._runs = {each.name: run for each, run in zip(checked, runs, strict=True)}
            await asyncio.sleep(began + self._settings.every - perf_counter())

    async def _check(self, backend: Backend) -> tuple[bool, int]:
        trouble, breaker = await self._trouble_of(backend), backend.breaker
        is_well, was_up = not trouble, breaker.is_up
        # The first result counts at once.
        was_well, times = self._runs.get(backend.name, (is_well, _CHECKS_TO_AGREE))
        times = times + 1 if is_well == was_well else 1
        if times >= _CHECKS_TO_AGREE:
            breaker.checked(self.head, is_well, perf_counter())
        if breaker.is_up and not was_up:
            log.info("%s is back", backend.name)
        elif was_up and not breaker.is_up:
            log.warning("%s fails its health check. %s", backend.name, trouble)
        return is_well, times

    async def _trouble_of(self, backend: Backend) -> str:
        try:
            async with asyncio.timeout(self._settings.timeout):
                response = await backend.pool.probe(self._request, self.head)
        except TimeoutError:
            return "It took longer than health.timeout."
        except ProxyError as error:
            drop_frames(error)
            return str(error)
        response.close()
        return "" if response.status < 400 else f"It answered {response.status}."
