"""The fetches in progress: which may be joined, and which a purge has overtaken."""

import asyncio
from collections.abc import Callable, Hashable, Sequence
from itertools import count

from keepworth.model import keys
from keepworth.model.entry import Entry
from keepworth.model.messages import OriginTime, Request, Response
from keepworth.model.recent import Recent
from keepworth.model.seen_version import SeenVersion
from keepworth.rules.headers import Headers
from keepworth.rules.reasons import Reason
from keepworth.storage.incoming import IncomingBody

_UNCACHEABLE_SECONDS, _MOST_UNCACHEABLE = 10, 8192
_MOST_PURGED_TAGS = 1024
_MOST_VERSIONS = 8
_LEAST_WAITERS_TO_SWEEP = 32
_HUNG_SECONDS, _UNSTEADY_SECONDS = 30, 600

# An entry, and the name of the tier that had it.
Found = tuple[Entry, Reason]


class Latch:
    """An asyncio.Event that cannot be cleared, at a fraction of the cost."""

    __slots__ = ("_sweep_at", "_waiters")

    def __init__(self) -> None:
        self._waiters: list[asyncio.Future[None]] | None = []
        self._sweep_at = _LEAST_WAITERS_TO_SWEEP

    def is_set(self) -> bool:
        return self._waiters is None

    def set(self) -> None:
        for each in self._waiters or ():
            if not each.done():
                each.set_result(None)
        self._waiters = None

    def wait(self) -> "asyncio.Future[None]":
        future: asyncio.Future[None] = asyncio.Future()
        if self._waiters is None:
            future.set_result(None)
            return future
        if len(self._waiters) >= self._sweep_at:
            # Any number can come and give up while an origin hangs.
            self._waiters = [each for each in self._waiters if not each.done()]
            self._sweep_at = 2 * len(self._waiters) + _LEAST_WAITERS_TO_SWEEP
        self._waiters.append(future)
        return future


class Pending:
    """A response on its way from the origin or a tier. If it `is_purged`, it is not stored."""

    url: bytes
    key: bytes
    serial: int
    is_purged = False
    seen: SeenVersion | None = None
    # Entries of an older version, which must go even if it is not stored after all.
    replaces: Sequence[Entry] = ()
    # The name of a purge that its own response caused.
    spared_by = ""
    _tags: tuple[bytes, ...] | None = None
    _purged_tags: frozenset[bytes] = frozenset()

    @property
    def precedes_purges(self) -> bool:
        """Whether no purge so far can turn out to have covered it."""
        return not self.is_purged and (self._tags is not None or not self._purged_tags)

    def learn_tags(self, tags: tuple[bytes, ...]) -> None:
        self._tags = tags
        self.is_purged |= not self._purged_tags.isdisjoint(tags)

    def tag_purged(self, tag: bytes) -> None:
        if self._tags is not None:
            self.is_purged |= tag in self._tags
        elif len(self._purged_tags) < _MOST_PURGED_TAGS:
            self._purged_tags |= {tag}
        else:
            self.is_purged = True


class Fetch(Pending):
    """One fetch of a cacheable request. It has its own task, and so outlives the client that began
    it, its leader. A refresh has no leader.

    Once `arrived` is set there is an `error`, or an `entry` to share, or neither. The entry's body
    is on its way as long as there is an `incoming`. `demand` counts the requests that it serves.
    """

    task: "asyncio.Task[None]"
    # The headers of the entry that is being made.
    stored_headers: Headers
    has_leader = False
    demand = status = 0
    requested_at = received_at = 0.0
    # What a stored part of the body took to fetch.
    earlier_seconds = 0.0
    # The stale entry's headers, if the answer is a 304 about it.
    confirmed: Headers | None = None
    error: Exception | None = None
    entry: Entry | None = None
    incoming: IncomingBody | None = None
    reply: Response | None = None
    # The coding in which the origin is sending text that is to be stored as gzip.
    coding: bytes | None = None
    # A speculative fetch can also be joined by clients that send cookies.
    second_key: Hashable = None
    # The origin was well, but gave a speculative fetch an answer that could not be used.
    is_unexpected = False
    surrogate_control: bytes | None = None

    def __init__(self, request: Request, stale: Entry | None, why: Reason, key: Hashable) -> None:
        self.request = request
        self.stale = stale
        self.why = why
        self.collapse_key = key
        self.time = OriginTime()
        self.arrived = Latch()


class Waiter:
    """What a request has learned from the fetches that it waited for."""

    awaited: Fetch | None = None
    waits = 0
    is_alone = has_seen_failure = has_tried_tiers = False
    vary_names: tuple[bytes, ...] = ()
    # After an error, waiters split into `groups` by their `place` in the queue.
    place, groups = 0, 1


class InFlight:
    def __init__(self) -> None:
        self.fetches: set[Fetch] = set()
        self.joinable: dict[Hashable, Fetch] = {}
        self.tier_lookups: dict[Hashable, tuple[asyncio.Task[Found | None], int]] = {}
        self.purges = 0
        self._pending: dict[bytes, set[Pending]] = {}
        # The latest for each URL that is being fetched, with their places among the serials.
        self._versions: dict[bytes, list[tuple[int, SeenVersion]]] = {}
        self._serials = count()
        # Until when, by hash: a collision only costs some collapsing.
        self._uncacheable: Recent[float] = Recent(_MOST_UNCACHEABLE)
        # The origins that have lately outlasted `timeouts.stale`, and until when that counts.
        self.hung: Recent[float] = Recent(1024)
        # The keys of which a client has asked for all the rest, and soon left.
        self.seeked: Recent[bool] = Recent(4096)
        self._changes: Recent[tuple[bool, float]] = Recent(1024)

    def note_change(self, request: Request, now: float) -> None:
        """A sliced body turned out to be of another version."""
        _, until = self._changes.get(hash(request.key), (False, 0))
        self._changes.note(hash(request.key), (now < until, now + _UNSTEADY_SECONDS))

    def is_unsteady(self, request: Request, now: float) -> bool:
        """Whether it keeps changing, as when each of the origin's servers has its own ETag."""
        is_repeated, until = self._changes.get(hash(request.key), (False, 0))
        return is_repeated and now < until

    def note_hung(self, request: Request, now: float) -> None:
        self.hung.note(_origin_of(request), now + _HUNG_SECONDS)

    def note_answering(self, request: Request) -> None:
        self.hung.pop(_origin_of(request), None)

    def is_hung(self, request: Request, now: float) -> bool:
        return now < self.hung.get(_origin_of(request), 0)

    def add(self, pending: Pending, request: Request) -> None:
        pending.url, pending.key, pending.serial = request.url, request.key, next(self._serials)
        self._pending.setdefault(request.url, set()).add(pending)

    def remove(self, pending: Pending) -> None:
        others = self._pending[pending.url]
        others.remove(pending)
        if not others:
            del self._pending[pending.url]
            self._versions.pop(pending.url, None)

    def count_for(self, url: bytes) -> int:
        return len(self._pending.get(url, ()))

    def find(self, collapse_key: Hashable) -> Fetch | None:
        fetch = self.joinable.get(collapse_key)
        return None if fetch is None or fetch.is_purged else fetch

    def fetches_for(self, request: Request) -> list[Fetch]:
        """Those with its key that may be joined."""
        alike = (each for each in self._pending.get(request.url, ()) if each.key == request.key)
        return [
            each
            for each in alike
            if isinstance(each, Fetch) and self.find(each.collapse_key) is each
        ]

    def release_waiters(self, fetch: Fetch) -> None:
        """They go on with what it has so far, and no more may join."""
        if self.joinable.get(fetch.collapse_key) is fetch:
            del self.joinable[fetch.collapse_key]
        if fetch.second_key and self.joinable.get(fetch.second_key) is fetch:
            del self.joinable[fetch.second_key]
        fetch.arrived.set()

    def purge_url(self, url: bytes, purge_name: str | None = None) -> None:
        """A narrowed request key may stand for `url`."""
        self.purges += 1
        for pending in self._pending.get(keys.url_of(url), ()):
            if url in (pending.url, pending.key):
                pending.is_purged |= pending.spared_by != purge_name

    def purge_where(self, is_covered: Callable[[bytes], bool]) -> None:
        self.purges += 1
        for url in filter(is_covered, self._pending):
            self.purge_url(url)

    def purge_tag(self, tag: bytes) -> None:
        self.purges += 1
        for of_url in self._pending.values():
            for pending in of_url:
                pending.tag_purged(tag)

    def note_version(self, seen: SeenVersion, by: Pending | None) -> None:
        """Tell the URL's other fetches. With parts, it is not known whose version is the newer."""
        if by is not None:
            by.seen = seen
        if self.count_for(seen.url) > (by is not None):
            serial = next(self._serials) if by is None or seen.may_be_joined else by.serial
            noted = self._versions.setdefault(seen.url, [])
            noted[:] = [*noted[1 - _MOST_VERSIONS :], (serial, seen)]

    def is_outdated(self, fetch: Fetch, entry: Entry) -> bool:
        """Whether another response has shown another version since this fetch began."""
        return fetch.url in self._versions and any(
            serial > fetch.serial and each != fetch.seen and each.outdates(entry)
            for serial, each in self._versions[fetch.url]
        )

    def note_uncacheable(self, request: Request, now: float) -> None:
        """Hit-for-miss: for a while, requests like this one do not wait for each other."""
        self._uncacheable.note(_likeness(request), now + _UNCACHEABLE_SECONDS)

    def note_cacheable(self, request: Request) -> None:
        if self._uncacheable:
            self._uncacheable.pop(_likeness(request), None)

    def is_uncacheable(self, request: Request, now: float) -> bool:
        return bool(self._uncacheable) and now < self._uncacheable.get(_likeness(request), 0)


def _origin_of(request: Request) -> int:
    return hash((request.route.settings.origin, request.host))


def _likeness(request: Request) -> int:
    return hash((request.key, request.is_personal, b"range" in request.headers.fields))
