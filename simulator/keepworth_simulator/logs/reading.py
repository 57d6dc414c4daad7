"""Detects each file's format, merges the files by time, and accounts for every line."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from heapq import merge
from itertools import chain, islice
from operator import attrgetter

from keepworth_simulator.logs import json_lines, proxies
from keepworth_simulator.logs.building import Builder
from keepworth_simulator.logs.common import Common
from keepworth_simulator.logs.native import Native, native_parser
from keepworth_simulator.logs.opening import LONGEST_LINE, CutShort, lines_of
from keepworth_simulator.logs.own import Own
from keepworth_simulator.logs.record import DAMAGE, LogError, Parser, Record
from keepworth_simulator.logs.template import Template
from keepworth_simulator.logs.w3c import W3c
from keepworth_simulator.trace import Trace

_SAMPLE = 200
_REPORT_EVERY = 20_000
# Not the escape character, which coloured logs are full of.
_CONTROL = re.compile(r"[\0-\x08\x0e-\x1a]")
_BINARY = "binary data, not a log; give a text file, plain or in gzip, bz2, xz or zstd"
_FORMATS: dict[str, Callable[[str | None], Parser]] = {
    "keepworth": lambda unit: Own(),
    "Caddy": lambda unit: json_lines.caddy,
    "Traefik": lambda unit: json_lines.traefik,
    "Squid": lambda unit: proxies.squid,
    "HAProxy": lambda unit: proxies.haproxy,
    "common or combined": Common,
    "W3C extended": W3c,
}


@dataclass(frozen=True, slots=True)
class Hints:
    """What the user says of the logs."""

    template: str | None = None
    unit: str | None = None


NO_HINTS = Hints()


@dataclass
class Reading:
    """`left_out` counts sound lines by why they are not replayed. `example` is of damage.

    `unusable` says which files are empty or binary. `latencies` names each field that was taken
    as the origin's time, with its unit.
    """

    trace: Trace = field(default_factory=Trace)
    formats: dict[str, None] = field(default_factory=dict)
    latencies: dict[str, None] = field(default_factory=dict)
    damaged: int = 0
    example: str = ""
    left_out: Counter[str] = field(default_factory=Counter)
    notes: dict[str, None] = field(default_factory=dict)
    unusable: list[str] = field(default_factory=list)


def read_trace(
    names: Sequence[str],
    hints: Hints = NO_HINTS,
    report: Callable[[int], None] = lambda requests: None,
    adjust: Callable[[Record], Record] | None = None,
) -> Reading:
    """`adjust` may change each record, such as by giving it another key."""
    reading, builder = Reading(), Builder()
    given = Template(hints.template) if hints.template else None
    files = [read_records(name, given, hints.unit, reading) for name in names]
    for number, record in enumerate(merge(*files, key=attrgetter("time"))):
        builder.add(record if adjust is None else adjust(record))
        if not number % _REPORT_EVERY:
            report(number)
    reading.trace = builder.build()
    if builder.sizeless:
        reading.left_out["304 for an object of unknown size"] = builder.sizeless
    if builder.estimated:
        reading.notes[
            f"{builder.estimated:,} requests have no origin time of their own, as with hits and "
            "304s. They take that of other requests for the object, or of objects of its size."
        ] = None
    if not reading.trace:
        causes = [f"{count:,} lines: {why}" for why, count in reading.left_out.items()]
        causes += [f"{reading.damaged:,} damaged, such as {reading.example}"] * bool(
            reading.damaged
        )
        raise LogError("; ".join(["there are no requests to replay", *reading.unusable, *causes]))
    return reading


def read_records(
    name: str, given: Parser | None, unit: str | None, reading: Reading
) -> Iterator[Record]:
    """The requests of one log. `reading` learns of its format and its other lines."""
    lines, damaged = _numbered_lines(name, reading), reading.damaged
    sample = list(islice(lines, _SAMPLE))
    if not sample:
        # An archive that is cut short has its own note.
        if reading.damaged == damaged:
            reading.unusable.append(f"{_shown(name)} is empty")
        return
    if _is_binary([line for _, line in sample]):
        reading.unusable.append(f"{_shown(name)} is {_BINARY}")
    try:
        kind, parse = ("given", given) if given else _detect([line for _, line in sample], unit)
        reading.formats[kind] = None
        for number, line in chain(sample, lines):
            try:
                if len(line) >= LONGEST_LINE:
                    raise ValueError("it is over 1 MiB long")
                found = parse(line)
            except DAMAGE as error:
                why = error if isinstance(error, ValueError) else "a field is missing or malformed"
                _note_damage(reading, f"{name}:{number}: {str(why)[:80]}: {line[:120]!r}")
                continue
            if isinstance(found, str):
                reading.left_out[found] += 1
            elif found is not None:
                yield found
    except LogError as error:
        raise LogError(f"{name}: {error}") from None
    if isinstance(parse, Common) and parse.has_guessed_unit:
        reading.notes["The last number on a line is taken as microseconds; see --latency-unit."] = (
            None
        )
    if isinstance(parse, Native) and parse.unknown:
        reading.notes[f"These columns are not used: {', '.join(parse.unknown)}."] = None


def _shown(name: str) -> str:
    return "standard input" if name == "-" else name


def _is_binary(sample: Sequence[str]) -> bool:
    """A ninth of random bytes are control characters. Text has next to none."""
    text = "".join(line[:1000] for line in sample)
    return len(_CONTROL.findall(text)) > len(text) / 50


def _numbered_lines(name: str, reading: Reading) -> Iterator[tuple[int, str]]:
    number = 0
    try:
        for number, line in enumerate(lines_of(name), 1):
            # Truncating a log that is open leaves NULs, and joining files leaves marks.
            if line := line.lstrip("\0\ufeff").rstrip(" "):
                yield number, line
    except CutShort as error:
        cut = f"{name} cannot be read past line {number:,}: {error}"
        reading.notes[cut] = None
        _note_damage(reading, cut)


def _note_damage(reading: Reading, example: str) -> None:
    reading.damaged += 1
    reading.example = reading.example or example


def _detect(sample: Sequence[str], unit: str | None) -> tuple[str, Parser]:
    def lines_read(kind: str) -> int:
        parse, count = _FORMATS[kind](unit), 0
        for line in sample:
            with suppress(*DAMAGE):
                count += parse(line) is not None
        return count

    best = max(_FORMATS, key=lines_read)
    if lines_read(best):
        return best, _FORMATS[best](unit)
    if native := native_parser(sample):
        return "CSV", native
    for start, kind in (("keepworth: ", "keepworth"), ("#Fields", "W3C extended")):
        # A log may have no requests in its first lines.
        if any(line.startswith(start) for line in sample):
            return kind, _FORMATS[kind](unit)
    if _is_binary(sample):
        raise LogError(f"it is {_BINARY}")
    raise LogError(
        f"the format is not one that is known: {sample[0][:120]!r}\n"
        f"Known are {', '.join(_FORMATS)}, and CSV with the header time,key,size. "
        "For another, give --log-format."
    )
