"""`replay -c`: puts each request of a log through a configuration file's routes."""

from collections.abc import Iterator
from math import inf
from pathlib import Path

from keepworth.cache.routing import Router
from keepworth.cli.replay_words import OVERHEAD
from keepworth.config.loading import Sources
from keepworth.model.route import Route
from keepworth.rules.reasons import Reason
from keepworth.rules.urls import normal_host, parse_url
from keepworth_simulator.logs.record import Record
from keepworth_simulator.trace import PLAIN, UNCACHEABLE, Terms

_YEAR = 365 * 86400
# A log does not show what these act on.
_NOT_REPLAYED = (
    *("compress", "prefetch", "disk", "key_headers", "bypass_cookies", "ignore_cookies"),
    *("keep_cookies", "cache_post", "per_credential", "status_ttl", "follow_redirects"),
)


class Routing:
    def __init__(self, path: Path) -> None:
        # No request is sent, so a file need not name an origin.
        self.config = Sources(path, {"origin": "http://localhost"}).load()
        self._router = Router(self.config)
        routes = self._router.routes()
        self.refresh_budget = max(each.refresh_budget for each in routes)
        terms = {
            each: Terms(
                each.terms.stale_while_revalidate,
                bool(each.refresh_budget) or not self.refresh_budget,
            )
            for each in routes
        }
        self.terms = list(dict.fromkeys(terms.values()))
        self._numbers = {route: self.terms.index(each) for route, each in terms.items()}
        self._variants: dict[str, dict[str, int]] = {}
        self._hostless = 0

    def adjust(self, record: Record) -> Record:
        host, target = _host_and_target(record.url or record.key)
        self._hostless += not host
        route = self._router.route_for(host, target)
        key = route.url(host, target).decode("latin-1")
        if record.url and record.url != record.key:
            # keepworth's log has a digest of the whole key, which tells a URL's variants apart.
            known = self._variants.setdefault(record.url, {})
            key += f" {n}" if (n := known.setdefault(record.key, len(known))) else ""
        record = record._replace(key=key, terms=self._numbers[route])
        if route.bypass or route.check_access:
            return record._replace(kind=UNCACHEABLE)
        if record.kind == UNCACHEABLE:
            if not _lifts(route, record.reason):
                return record
            record = record._replace(kind=PLAIN, size=record.size + OVERHEAD)
        terms = route.terms
        forced = _YEAR if terms.immutable and terms.force_ttl is None else terms.force_ttl
        assumed = terms.status_ttl.get(200, terms.default_ttl) if record.ttl == inf else None
        ttl = next((each for each in (forced, assumed) if each is not None), record.ttl)
        return record._replace(ttl=ttl)

    def notes(self) -> Iterator[str]:
        sections = self.config.cache, *self.config.routes
        unused = [name for name in _NOT_REPLAYED if any(getattr(s, name, 0) for s in sections)]
        unused += ["a route's cost"] * any(each.cost for each in self.config.routes)
        if unused:
            yield f"These settings are not replayed: {', '.join(unused)}."
        if self._hostless and any(each.match.host for each in self.config.routes):
            yield f"{self._hostless:,} requests have no host, so match.host cannot match them."


def _lifts(route: Route, reason: str) -> bool:
    """Whether the route would store what keepworth, with other settings, did not."""
    terms = route.terms
    is_forced = terms.force_ttl is not None or terms.immutable
    lifted: dict[str, bool] = {
        Reason.ROUTE: True,
        Reason.NO_LIFETIME: is_forced or terms.default_ttl is not None or 200 in terms.status_ttl,
        Reason.NO_STORE: is_forced,
        Reason.SET_COOKIE: terms.allow_set_cookie,
        Reason.COOKIE: terms.ttl_with_cookie or route.settings.keep_cookies == (),
    }
    return lifted.get(reason, False)


def _host_and_target(url: str) -> tuple[bytes, bytes]:
    written = url.encode("utf-8", "replace" if url.isprintable() else "backslashreplace")
    if parsed := parse_url(written):
        return parsed.host, parsed.target
    host, slash, path = written.partition(b"/")
    if slash and (normal := normal_host(host, False)):
        return normal, slash + path
    return b"", written
