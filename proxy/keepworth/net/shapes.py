"""Matches a well-formed head in one step, with no Python run for each line.

A head's shape is the sequence of its header names. Peers of one kind send the same few shapes, so
what follows from the names is worked out once for each.
"""

import re
from collections.abc import Callable
from functools import cache
from typing import Generic, TypeVar

from keepworth.rules.headers import TOKEN

S = TypeVar("S")
Names = tuple[bytes, ...]
Matcher = Callable[[bytes], re.Match[bytes] | None]

# White space at the end of a value is left in it.
_VALUE = rb":[ \t]*+([\t -~\x80-\xff]*+)\r\n"
_NAMES = re.compile(rb"\n([^:]++):[^\n]*+").findall
_MOST_LINES, _MOST_SHAPES, _LONGEST_SHAPE = 48, 1024, 1024
# A pattern with the names in it is twice as fast, but takes a millisecond to make.
_SIGHTINGS_FOR_A_PATTERN, _MOST_PATTERNS = 128, 4


class _Known(Generic[S]):
    matcher: Matcher | None = None
    sightings = 0

    def __init__(self, shape: S | None) -> None:
        self.shape = shape


class Shapes(Generic[S]):
    """`first_line` is a pattern. `learn` says what follows from some names, or None to refuse."""

    def __init__(self, first_line: bytes, learn: Callable[[Names], S | None]) -> None:
        self._first_line, self._learn = first_line, learn
        self._known: dict[Names, _Known[S]] = {}
        # By the number of line ends: the shapes that have lately been common.
        self._usual: dict[int, list[tuple[Matcher, S]]] = {}

    def match(self, head: bytes) -> tuple[re.Match[bytes], S] | None:
        """The groups are those of the first line, and then each header's value."""
        # Several times as fast as `count`.
        line_ends = len(head) - len(head.replace(b"\n", b""))
        for matcher, shape in self._usual.get(line_ends, ()):
            if found := matcher(head):
                return found, shape
        if not 2 < line_ends <= _MOST_LINES + 2:
            return None
        if not (found := _for_any_names(self._first_line, line_ends - 2)(head)):
            return None
        known = self._known.get(names := tuple(_NAMES(head))) or self._meet(names)
        if known.shape is None:
            return None
        known.sightings += 1
        if not known.sightings % _SIGHTINGS_FOR_A_PATTERN:
            known.matcher = known.matcher or _matcher(self._first_line, *map(re.escape, names))
            others = self._usual.get(line_ends, [])[: _MOST_PATTERNS - 1]
            self._usual[line_ends] = [(known.matcher, known.shape), *others]
        return found, known.shape

    def _meet(self, names: Names) -> _Known[S]:
        known = _Known(self._learn(names))
        if sum(map(len, names)) <= _LONGEST_SHAPE:
            if len(self._known) >= _MOST_SHAPES:
                self._known.clear()
            self._known[names] = known
        return known


def _matcher(first_line: bytes, *names: bytes) -> Matcher:
    lines = b"".join(name + _VALUE for name in names)
    return re.compile(rb"%b\r\n%b\r\n" % (first_line, lines)).fullmatch


@cache
def _for_any_names(first_line: bytes, count: int) -> Matcher:
    return _matcher(first_line, *[TOKEN + b"+"] * count)


def template_of(names: Names) -> bytes:
    """The lines, packed, once the values are put in with %."""
    return b"".join(name.replace(b"%", b"%%") + b": %b\r\n" for name in names)
