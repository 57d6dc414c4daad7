"""Durations and times of day, however they are spelled."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import lru_cache
from math import isnan, nan
from typing import Any

from keepworth_simulator.logs.record import DAMAGE, clf_time, iso_time

SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
UNIT_WORDS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
ISO_TIME = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d{1,12})?(?:Z|[+-]\d\d:?\d\d)?"

_TERM_UNITS = SECONDS_IN | {"\xb5s": 1e-6, "\u03bcs": 1e-6, "m": 60.0, "h": 3600.0}
_TERM = re.compile(r"(\d++(?:\.\d++)?) ?([nmu\xb5\u03bc]?s|m|h)")
WITH_UNIT = re.compile(rf"(?:{_TERM.pattern}){{1,4}}")
_ATTEMPTS = re.compile(r", ?| : ")
_SYSLOG_TIME = re.compile(r"([A-Z][a-z]{2}) +(\d\d?) (\d\d:[\d:.]+)")
_KIBANA_TIME = "%b %d, %Y @ %H:%M:%S.%f"


def seconds_of(value: Any, scale: float) -> float:
    """`scale` is the seconds in the unit of a bare number. NaN is for a blank, such as - or -1."""
    try:
        number = float(value)
    except (ValueError, TypeError):
        return _spelled_seconds(value or "", scale)
    return nan if number == -1 else number * scale


def _spelled_seconds(text: str, scale: float) -> float:
    text = text.strip()
    if WITH_UNIT.fullmatch(text):
        return sum(float(number) * _TERM_UNITS[unit] for number, unit in _TERM.findall(text))
    # nginx lists a time for each upstream server that it tried.
    times = [float(each) for each in _ATTEMPTS.split(text) if each.strip("- ")]
    return sum(times) * scale if times else nan


def numbers_in(values: Iterable[Any], read: Callable[[Any], float] | None = None) -> list[float]:
    """Those that can be read, by default as durations."""
    numbers = []
    for value in values:
        with suppress(*DAMAGE):
            if not isnan(number := read(value) if read else seconds_of(value, 1)):
                numbers.append(number)
    return numbers


def epoch_unit(number: float) -> str:
    """The unit in which it is a time between 2001 and 2103, or else seconds."""
    return next((unit for unit, scale in SECONDS_IN.items() if 1e9 <= number * scale < 4.2e9), "s")


def time_of(value: Any) -> float:
    """A number since 1970 in any unit, or a written date."""
    if isinstance(value, str) and ":" in value:
        return written_time(value)
    number = float(value)
    return number if number < 1e12 else number / round(1 / SECONDS_IN[epoch_unit(number)])


@lru_cache(maxsize=256)
def written_time(text: str) -> float:
    text = text.strip(" []")
    if text[:4].isdigit():
        # Go writes "+0000 UTC", and strftime's %Z a name in place of an offset.
        text = text.removesuffix("UTC").removesuffix("GMT").rstrip()
        return iso_time(text)
    if "/" in text:
        return clf_time(text)
    if syslog := _SYSLOG_TIME.fullmatch(text):
        # It has no year, and only differences matter. A leap year has every day.
        return clf_time(f"{syslog[2]}/{syslog[1]}/2000:{syslog[3]}")
    parsed = datetime.strptime(text, _KIBANA_TIME) if "@" in text else parsedate_to_datetime(text)
    return parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp()
