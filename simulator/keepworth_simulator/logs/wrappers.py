"""Takes off what Docker, Kubernetes, syslog and log shippers put around a program's lines."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from keepworth_simulator.logs.opening import LONGEST_LINE
from keepworth_simulator.logs.record import DAMAGE
from keepworth_simulator.logs.units import ISO_TIME

Lines = Iterable[tuple[int, str]]
# Gives the inner text, the time, who wrote it, and whether the next line continues it.
Wrapper = Callable[[str], tuple[str, str, str, bool] | None]

_SYSLOG_TIME = (
    rf"[A-Z][a-z]{{2}} [ \d]?\d \d\d:\d\d:\d\d(?:\.\d++)?|{ISO_TIME}|\d{{10}}\.\d++"
    r"|\[ *+\d++\.\d++\]"
)
_NAME = r"[a-z][a-z0-9-]*+"
# Of those that fit as many lines, the first is taken.
_PREFIXES = {
    "CRI": rf"(?P<stamp>{ISO_TIME}) (?P<writer>stdout|stderr) (?:F|(?P<part>P))(?: |$)",
    "RFC 5424": r"(?:\d++ )?<\d++>1 (?P<stamp>\S++) \S++ (?P<writer>\S++) \S++ \S++ "
    r"(?:(?:-|(?:\[[^\s\]=]++(?: [^\s=]++=\"(?:[^\"\\]|\\.)*+\")*+\])++)(?: |$))?\ufeff?",
    "syslog or journalctl": rf"(?:<\d++>)?(?:[A-Z][a-z]{{2}} (?=\d{{4}}))?(?P<stamp>{_SYSLOG_TIME})"
    r" (?:\S++ ){0,2}?(?P<writer>[^\s:\[\"{]++)(?:\[[^\]\s]*+\])?:(?: ++|$)",
    "Caddy's console": r"(?P<stamp>[\d/]{10} [\d:.]++|\d{10}\.\d++)\t(?:[^\t{]++\t){2,3}(?=\{)",
    "Fluentd or aws logs tail": rf"(?P<stamp>{ISO_TIME})(?:\t[^\s{{]++\t| [\w.-]++/\S++ )",
    "timestamps": rf"(?P<stamp>{ISO_TIME})(?:[ \t]++|$)",
    "kubectl --prefix": r"\[(?P<writer>[a-z][\w./-]*+(?: [\w-]++)?)\] ",
    "docker compose": r"(?P<writer>\w[\w.@-]*+) ++\|(?: |$)",
    "stern": rf"(?:{_NAME} )?[a-z0-9]++-[a-z0-9-]++ (?P<writer>{_NAME}) (?!- )",
}
_COLOUR = re.compile(r"\x1b\[[\d;]*+m")
_TEXT_KEYS = ("log", "MESSAGE", "message", "textPayload", "@message", "body", "line", "_raw", "msg")
_HOLDER_KEYS = ("jsonPayload", "_source", "result")
_STAMP_KEYS = ("time", "__REALTIME_TIMESTAMP", "timestamp", "@timestamp", "date")
_WRITER_KEYS = ("SYSLOG_IDENTIFIER", "container_name", "stream")
_PART_MARKS = {"CONTAINER_PARTIAL_MESSAGE": "true", "partial_last": "false", "logtag": "P"}
_MOST_WRITERS = 64


class Unwrapped(str):
    """A line, with when and by whom its wrappers say it was written."""

    __slots__ = ("stamp", "writer")
    stamp: str
    writer: str


def stamp_of(line: str) -> str:
    return line.stamp if isinstance(line, Unwrapped) else ""


def writer_of(line: str) -> str:
    return line.writer if isinstance(line, Unwrapped) else ""


def wrapper_of(sample: Sequence[str]) -> Wrapper | None:
    """The outermost one, if the lines seem to have any."""
    # Docker ends each whole line with a newline, but shippers that copy its keys strip that.
    has_newlines = sum('\\n","stream"' in line.replace('", "', '","') for line in sample) > 0
    wrappers: list[Wrapper] = [partial(_from_json, has_newlines)]
    wrappers += [partial(_after_prefix, re.compile(each)) for each in _PREFIXES.values()]
    counts = [sum(each(line) is not None for line in sample) for each in wrappers]
    # A prefix that starts with a time is better than the time alone, even if a line is damaged.
    enough = max(max(counts) * 0.7, len(sample) / 4, 1)
    return next((each for each, n in zip(wrappers, counts, strict=True) if n >= enough), None)


def unwrap(wrapper: Wrapper, lines: Lines) -> Iterator[tuple[int, str]]:
    """Joins lines that were split. A line without the wrapper is passed on as it is."""
    begun: dict[str, _Parts] = {}
    number = 0
    for number, line in lines:
        if (found := wrapper(line)) is None:
            yield number, line
            continue
        text, stamp, writer, is_part = found
        if is_part and (writer in begun or len(begun) < _MOST_WRITERS):
            begun.setdefault(writer, _Parts()).add(text)
            continue
        if begun and writer in begun:
            text = begun.pop(writer).text() + text
        if text := text.rstrip("\r\n "):
            inner = Unwrapped(text)
            inner.stamp, inner.writer = stamp or stamp_of(line), writer_of(line) + writer
            yield number, inner
    for parts in begun.values():
        yield number, parts.text()


class _Parts:
    """Keeps no more than shows that the line is too long."""

    def __init__(self) -> None:
        self._parts: list[str] = []
        self._length = 0

    def add(self, text: str) -> None:
        if text and self._length < LONGEST_LINE:
            self._parts.append(text)
            self._length += len(text)

    def text(self) -> str:
        return "".join(self._parts)


def _after_prefix(prefix: re.Pattern[str], line: str) -> tuple[str, str, str, bool] | None:
    if "\x1b" in line:
        line = _COLOUR.sub("", line)
    if (match := prefix.match(line)) is None:
        return None
    get = match.groupdict("").get
    return line[match.end() :], get("stamp", ""), get("writer", ""), bool(get("part"))


def _from_json(has_newlines: bool, line: str) -> tuple[str, str, str, bool] | None:
    with suppress(*DAMAGE):
        row = json.loads(line)
        for key in _HOLDER_KEYS:
            if isinstance(row.get(key), dict):
                row |= row[key]
        for key in _TEXT_KEYS:
            text = row.get(key)
            if key == "MESSAGE" and isinstance(text, list):
                # journald gives the bytes of what is not printable.
                text = bytes(text).decode("utf-8", "surrogateescape")
            if isinstance(text, str):
                is_part = has_newlines and key == "log" and not text.endswith("\n")
                is_part |= any(row.get(name) == mark for name, mark in _PART_MARKS.items())
                return text, _first(row, _STAMP_KEYS), _first(row, _WRITER_KEYS), is_part
    return None


def _first(row: dict[str, Any], keys: Sequence[str]) -> str:
    for key in keys:
        if key in row:
            return str(row[key])
    return ""
