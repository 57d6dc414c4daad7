"""Header lines, kept as the bytes that they arrived as."""

import re
from collections.abc import Callable, Collection, Container, Iterable
from functools import lru_cache
from typing import Any, TypeVar

T = TypeVar("T")

Line = tuple[bytes, bytes]
Fields = dict[bytes, bytes]

TOKEN = rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+"

# RFC 9110 §7.6.1 and RFC 9111 §3.1. Trailer goes too, since a stored response has no trailers.
HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection te trailer transfer-encoding upgrade"
    b" proxy-authenticate proxy-authentication-info proxy-authorization".split()
)
# A Connection header that named these would change what the message means.
_NEVER_NOMINATED = frozenset((b"host", b"content-length"))

_MEMBER = re.compile(rb'(?:[^,"]++|"(?:[^"\\]++|\\.?)*+"?)++', re.DOTALL)
_SHORT_VALUE = 256


class Headers:
    """`lines` as sent; `fields` by lower-case name, with repeated lines joined; and its `names`."""

    __slots__ = ("_packed", "fields", "lines", "names")

    def __init__(self, lines: list[Line], fields: Fields | None = None) -> None:
        self.lines = lines
        self._packed: bytes | None = None
        self.fields: Fields = fields or {name.lower(): value for name, value in lines}
        self.names: Collection[bytes] = self.fields
        if len(self.fields) < len(lines):
            values: dict[bytes, list[bytes]] = {}
            for name, value in lines:
                values.setdefault(name.lower(), []).append(value)
            for name, each in values.items():
                self.fields[name] = (b"; " if name == b"cookie" else b", ").join(each)

    def get(self, name: bytes) -> bytes:
        """One value by its lower-case name, or an empty one."""
        return self.fields.get(name, b"")

    def packed(self) -> bytes:
        """The lines as one string, which is the smallest form in which to keep them."""
        if self._packed is None:
            self._packed = b"\r\n".join([*map(b": ".join, self.lines), b""])
        return self._packed

    def without(self, names: Container[bytes], plus: Iterable[Line] = ()) -> "Headers":
        kept = [line for line in self.lines if line[0].lower() not in names]
        kept += plus
        return Headers(kept)

    def end_to_end(self) -> "Headers":
        if HOP_BY_HOP.isdisjoint(self.fields):
            return self
        nominated = tokens(self.fields.get(b"connection", b""))
        dropped = (
            HOP_BY_HOP if nominated <= HOP_BY_HOP else HOP_BY_HOP | nominated - _NEVER_NOMINATED
        )
        if len(self.fields) < len(self.lines):
            return self.without(dropped)
        # Nearly every origin's response comes this way, so the names are not lowered again.
        lines, fields = self.lines.copy(), self.fields.copy()
        for name in dropped.intersection(fields):
            del lines[list(fields).index(name)], fields[name]
        return Headers(lines, fields)


class ShapedHeaders(Headers):
    """Headers of which no name is repeated. `spelt` has the names as they were sent."""

    __slots__ = ("_spelt",)

    def __init__(self, spelt: Iterable[bytes], fields: Fields, packed: bytes) -> None:
        self._spelt, self._packed = spelt, packed
        self.names = self.fields = fields

    @property
    def lines(self) -> list[Line]:  # type: ignore[override]
        return list(zip(self._spelt, self.fields.values(), strict=True))


class PackedHeaders(Headers):
    """Most stored headers are sent on as they are, so they are unpacked only when asked for."""

    __slots__ = ()

    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    def __getattr__(self, attribute: str) -> Any:
        packed = self.packed()
        parts = (line.partition(b": ") for line in packed.split(b"\r\n")[:-1])
        super().__init__([(name, value) for name, _, value in parts])
        self._packed = packed
        return object.__getattribute__(self, attribute)


def sole_value(packed: bytes, name: bytes) -> bytes | None:
    """By its lower-case name, without unpacking the rest. None if it is absent or repeated."""
    before, found, after = (b"\n" + packed.lower()).partition(label := b"\n%b: " % name)
    if not found or label in after:
        return None
    start = len(before) + len(label) - 1
    return packed[start : start + after.index(b"\r")]


def remember_short(parse: Callable[[bytes], T]) -> Callable[[bytes], T]:
    """Memoise a header parser, but not for values long enough to make the memo a burden."""
    remembered = lru_cache(maxsize=512)(parse)

    def parse_or_recall(value: bytes) -> T:
        return remembered(value) if len(value) <= _SHORT_VALUE else parse(value)

    return parse_or_recall


def members(value: bytes) -> list[bytes]:
    """Split a list at the commas outside quoted strings (RFC 9110 §5.6.1)."""
    pieces = _MEMBER.findall(value) if b'"' in value else value.split(b",")
    return [member for piece in pieces if (member := piece.strip(b" \t"))]


@remember_short
def tokens(value: bytes) -> frozenset[bytes]:
    return frozenset(members(value.lower()))


def whole_number(value: bytes, most: int = 2**63) -> int | None:
    """Plain digits only, clamped to `most`: int() also takes signs, spaces and underscores."""
    if not value.isdigit():
        return None
    digits = value.lstrip(b"0") or b"0"
    return most if len(digits) > 19 else min(int(digits), most)


def is_event_stream(fields: Fields) -> bool:
    """Whether the body is a feed that is not meant to end."""
    kind = fields.get(b"content-type", b"")[:25].lower()
    return kind.startswith((b"text/event-stream", b"multipart/x-mixed-replace"))
