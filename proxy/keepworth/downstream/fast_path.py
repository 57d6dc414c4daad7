"""Reads the usual request, a well-formed GET with no body, without running Python for each line.

Whatever it accepts, the full parser would read the same way. It leaves all else to that parser.
"""

from functools import lru_cache, partial
from re import Match

from keepworth.cache.answering import SHAPING_HEADERS
from keepworth.config.schema import Config
from keepworth.downstream.parsing import Head
from keepworth.downstream.trust import UntrustedProxies, disbelieved, is_among
from keepworth.model.messages import Request
from keepworth.net.shapes import Names, Shapes, template_of
from keepworth.rules.claims import claims_in, keyed_claims, partition_by
from keepworth.rules.headers import HOP_BY_HOP, Fields, Headers, Line
from keepworth.rules.urls import LONGEST_HOST, normal_short_host

_REQUEST_LINE = rb"GET ([!-~]++) HTTP/1\.([01])"
_TARGET, _MINOR, _FIRST_VALUE = 1, 2, 3
# These bear on the framing, or on the connection's future.
_FOR_THE_PARSER = frozenset(
    b"proxy-connection content-length transfer-encoding upgrade sec-websocket-key1 close".split()
)
_CHAIN = b"x-forwarded-for"
_SLASH = ord("/")

# By the minor version and the value of Connection, in lower case.
_FRAMINGS = {
    minor: {
        said: Head(b"GET", b"", minor == b"0", Headers([]), keeps_alive, 0)
        for said, keeps_alive in ((None, minor == b"1"), (b"keep-alive", True), (b"close", False))
    }
    for minor in (b"0", b"1")
}


class _Shape:
    """What follows from a sequence of header names. The numbers are groups of the match."""

    def __init__(self, as_sent: Names, is_trusted: bool, has_trusted: bool) -> None:
        lower = [name.lower() for name in as_sent]
        groups = {name: group for group, name in enumerate(lower, _FIRST_VALUE)}
        claims = claims_in(dict.fromkeys(lower, b""))
        dropped = disbelieved(claims, is_trusted)
        self.as_sent, self.host, self.connection = (
            as_sent,
            groups[b"host"],
            groups.get(b"connection"),
        )
        self.is_plain = b"expect" not in groups
        self.has_via = b"via" in groups
        self.wants_whole = SHAPING_HEADERS.isdisjoint(groups)
        self.dropped = dict.fromkeys(dropped, b"")
        self.keyed = tuple(keyed_claims({*claims} - dropped))
        # HAProxy adds a line of its own to those of the client.
        links = (group for group, name in enumerate(lower, _FIRST_VALUE) if name == _CHAIN)
        self.chain = list(links) if is_trusted else []
        gone = HOP_BY_HOP | dropped | {_CHAIN}
        self.groups = {name: group for name, group in groups.items() if name not in gone}
        # The last stands for X-Forwarded-For, whose value is made.
        self.kept, self.lower = (*self.groups.values(), _MINOR), (*self.groups, _CHAIN)
        self.spelt = (
            *(as_sent[each - _FIRST_VALUE] for each in self.kept[:-1]),
            b"X-Forwarded-For",
        )
        self.template, self.names = template_of(self.spelt), frozenset(self.lower)
        # The same names from a trusted proxy, if that could make a difference.
        self.trusted = _Shape(as_sent, True, False) if claims and has_trusted else None


@lru_cache(maxsize=64)
def _partition(names: Names, *values: bytes) -> bytes:
    fields = dict(zip(names, map(bytes.rstrip, values), strict=True))
    return partition_by(fields, fields)


class LazyHeaders(Headers):
    """Headers as `vouched_for` gives them. Most hits need only the names, so the rest is made when
    it is asked for. `framing` is that of their request."""

    __slots__ = ("_client", "_fields", "_found", "framing", "shape")

    def __init__(self, found: Match[bytes], shape: _Shape, framing: Head, client: str) -> None:
        self._client = client
        self.names = shape.names
        self.shape = shape
        self.framing = framing
        self._found = found
        self._fields: Fields | None = None

    def get(self, name: bytes) -> bytes:
        if group := self.shape.groups.get(name):
            return self._found[group].rstrip()
        return self.fields[name] if name == _CHAIN else b""

    def packed(self) -> bytes:
        return self.shape.template % tuple(self.fields.values())

    @property
    def lines(self) -> list[Line]:  # type: ignore[override]
        return list(zip(self.shape.spelt, self.fields.values(), strict=True))

    @property
    def fields(self) -> Fields:  # type: ignore[override]
        if self._fields is None:
            shape, found, chain = self.shape, self._found, self._client.encode()
            values = map(bytes.rstrip, found.group(*shape.kept))
            self._fields = dict(zip(shape.lower, values))  # noqa: B905
            if shape.chain:
                chain = b", ".join([*(found[each].rstrip() for each in shape.chain), chain])
            self._fields[_CHAIN] = chain
        return self._fields


class FastReader:
    """It keeps nothing of one request for the next, so all connections can share it."""

    def __init__(self, config: Config, untrusted: UntrustedProxies, pseudonym: bytes = b"") -> None:
        self._untrusted, self._pseudonym = untrusted, pseudonym
        self._most_bytes = config.limits.header_bytes
        self._is_trusted = lru_cache(1024)(partial(is_among, networks=config.trusted_proxies))
        self._match = Shapes(_REQUEST_LINE, partial(_learn, config)).match

    def read(self, data: bytes, client: str, is_secure: bool) -> Request | Head | None:
        """None unless `data` is exactly one usual request, and a Head if the server must see it."""
        if len(data) > self._most_bytes or (matched := self._match(data)) is None:
            return None
        found, shape = matched
        said = found[shape.connection].lower() if shape.connection else None
        if (framing := _FRAMINGS[found[_MINOR]].get(said)) is None:
            return None
        target, host = found[_TARGET], found[shape.host]
        if (
            shape.is_plain
            and target[0] == _SLASH
            and len(host) <= LONGEST_HOST
            and (normal := normal_short_host(host, is_secure)) is not None
            and not (shape.has_via and self._pseudonym in data)
        ):
            partition = b""
            if shape.dropped:
                shape, partition = self._with_claims(found, shape, client)
            headers = LazyHeaders(found, shape, framing, client)
            return Request(b"GET", normal, target, headers, is_secure, client, partition)
        values = map(bytes.rstrip, found.groups()[_FIRST_VALUE - 1 :])
        lines = Headers(list(zip(shape.as_sent, values, strict=True)))
        return Head(b"GET", target, framing.is_http10, lines, framing.keeps_alive, 0)

    def _with_claims(self, found: Match[bytes], shape: _Shape, client: str) -> tuple[_Shape, bytes]:
        if shape.trusted is not None and self._is_trusted(client):
            shape = shape.trusted
        elif client not in self._untrusted.reported:
            self._untrusted.report(client, shape.dropped)
        if not shape.keyed:
            return shape, b""
        return shape, _partition(shape.keyed, *[found[shape.groups[name]] for name in shape.keyed])


def _learn(config: Config, names: Names) -> _Shape | None:
    single = [name for name in map(bytes.lower, names) if name != _CHAIN]
    if len(names) > config.limits.header_count or len(set(single)) < len(single):
        return None
    if b"host" not in single or not _FOR_THE_PARSER.isdisjoint(single):
        return None
    shape = _Shape(names, False, bool(config.trusted_proxies))
    shape.is_plain &= config.forward is None
    return shape
