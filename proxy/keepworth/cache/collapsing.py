"""Waiting for a fetch that another request began."""

import asyncio
from contextlib import suppress

from keepworth.cache.answering import answer_collapsed, answer_error, answer_if_error
from keepworth.cache.fetching import patience_for
from keepworth.cache.in_flight import Fetch, Waiter
from keepworth.cache.state import State
from keepworth.model.messages import OriginError, ProxyError, Request, Response
from keepworth.rules.codings import GZIP
from keepworth.rules.reasons import Reason
from keepworth.rules.reuse import Verdict, judge
from keepworth.storage.incoming import IncomingBody

# A caller under check_access gets no bytes while it waits, and must not take the proxy for dead.
_CHECKED_PATIENCE = 5.0


async def wait_for_fetch(
    cache: State, request: Request, fetch: Fetch, waiter: Waiter
) -> Response | None:
    """None means that the request must look again."""
    if request.route.check_access:
        waiter.waits += 1
        await asyncio.wait([fetch.task], timeout=_CHECKED_PATIENCE)
        return None
    waiter.awaited, waiter.place = fetch, waiter.place or fetch.demand
    is_late, precedes_purges = fetch.arrived.is_set(), fetch.precedes_purges
    waiter.waits += 1
    fetch.demand += 1
    timeouts, retry_for = request.route.timeouts, request.route.settings.retry_for
    if not is_late and (patience := patience_for(cache, request, fetch)):
        with suppress(TimeoutError):
            await asyncio.wait_for(fetch.arrived.wait(), patience)
        if not fetch.arrived.is_set() and (stale := answer_if_error(cache, request, fetch, fetch)):
            fetch.demand -= 1
            return stale
    try:
        async with asyncio.timeout(timeouts.connect + timeouts.response + retry_for):
            await fetch.arrived.wait()
            if fetch.incoming is not None and _needs_the_end(cache, fetch, fetch.incoming, request):
                await asyncio.wait([fetch.task])
    except TimeoutError:
        fetch.demand -= 1
        if fetch.arrived.is_set():
            waiter.is_alone = True
            return None
        error = OriginError(504, Reason.ORIGIN_TIMEOUT, "The origin took too long to answer.")
        stale = answer_if_error(cache, request, fetch, fetch)
        return stale or answer_error(cache, request, error, fetch.why)

    is_for_its_range = request.headers.get(b"range") == fetch.request.headers.get(b"range")
    if not is_for_its_range and not _serves(cache, fetch, request):
        fetch.demand -= 1
        return None
    if fetch.error is not None or (fetch.entry is None and fetch.status >= 500):
        return _after_failure(cache, request, fetch, waiter)
    if fetch.is_purged and not precedes_purges:
        return None
    entry, now = fetch.entry, cache.clock()
    # One that came after the response must find it as fresh as any later request would.
    if entry is None or (is_late and judge(entry, request.directives, now) is Verdict.STALE):
        waiter.is_alone = True
    elif _serves(cache, fetch, request):
        return answer_collapsed(cache, request, entry, now, fetch)
    elif entry.variant is not None and not entry.suits(request.headers.fields):
        waiter.vary_names = entry.variant.names
    else:
        waiter.is_alone = True
    fetch.demand -= 1
    return None


def _needs_the_end(cache: State, fetch: Fetch, incoming: IncomingBody, request: Request) -> bool:
    """Whether the request cannot read the body as it arrives, but may be able to afterwards."""
    if not incoming.is_running:
        return True
    if not _serves(cache, fetch, request):
        return fetch.coding == GZIP
    return incoming.length is None and b"range" in request.headers.names


def _serves(cache: State, fetch: Fetch, request: Request) -> bool:
    entry = fetch.entry
    if entry is None or cache.in_flight.is_outdated(fetch, entry):
        return False
    return request.can_use(entry, cache.clock())


def _after_failure(cache: State, request: Request, fetch: Fetch, waiter: Waiter) -> Response | None:
    if response := answer_if_error(cache, request, fetch, fetch):
        return response
    if isinstance(fetch.error, ProxyError):
        # One waiter tries again for all, unless the origin has had its full time already.
        if waiter.has_seen_failure or fetch.error.status == 504:
            return answer_error(cache, request, fetch.error, fetch.why)
        waiter.has_seen_failure = True
    else:
        # An error page may be personal, so each needs its own: in waves that double.
        waiter.groups *= 2
    return None
