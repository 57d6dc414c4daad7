"""Chooses the latency among named fields, and finds the units of latencies and times."""

import re
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

from keepworth_simulator.logs.context import NO_LATENCY, Context
from keepworth_simulator.logs.units import (
    SECONDS_IN,
    UNIT_WORDS,
    WITH_UNIT,
    epoch_unit,
    numbers_in,
)
from keepworth_simulator.logs.vocabulary import called, documented_unit, named, split_unit

# A typical request that seems to take longer shows that the unit or the field is wrong.
LONGEST_TYPICAL_SECONDS = 30
_BLANKS = (None, "", "-")
_AS_NGINX_WRITES = re.compile(r"\d++\.\d{3}(?!\d)|-")


class Doubt(Exception):
    """Why the values do not support a guess."""


def latency_fields(
    columns: Mapping[str, Sequence[Any]], context: Context, usual_unit: str | None = None
) -> list[tuple[str, float]]:
    """The names to try on each line, with the seconds in their units. `columns` is a sample."""
    wanted = context.hints.field
    if wanted == NO_LATENCY:
        return []
    names = called(wanted, columns)[:1] if wanted else named("latency", columns)
    if wanted and not names:
        context.lacks_field(name for name, values in columns.items() if numbers_in(values[:20]))
    chosen: list[tuple[str, float]] = []
    is_covered = is_said = False
    doubts = []
    for name in names:
        values = [each for each in columns[name] if each not in _BLANKS]
        has_numbers = bool(numbers_in(values[:50]))
        if values and not has_numbers and not wanted:
            continue
        documented = usual_unit or documented_unit(name, columns)
        if is_covered and not (documented or split_unit(name)[1]):
            # A field that is hardly needed is not worth a guess.
            continue
        try:
            unit = _unit(name, values, documented, context)
        except Doubt as doubt:
            doubts.append((name, str(doubt)))
            continue
        chosen.append((name, SECONDS_IN[unit or "s"]))
        if has_numbers and not is_covered:
            context.takes(f"or else {name}" if is_said else name, unit)
            is_said, is_covered = True, len(values) == len(columns[name])
        # One more is enough, for the lines that never went upstream.
        if len(chosen) > 1 and is_said:
            break
    if not is_said:
        for name, why in doubts[:1]:
            context.refuses(f"the field {name}", why, name)
        for name, scale in chosen[:1]:
            context.takes(name, next(unit for unit in SECONDS_IN if SECONDS_IN[unit] == scale))
    return chosen


def _unit(name: str, values: Sequence[Any], documented: str | None, context: Context) -> str | None:
    hints, in_name = context.hints, split_unit(name)[1]
    if any(isinstance(each, str) and WITH_UNIT.fullmatch(each) for each in values[:50]):
        return None
    if hints.field and hints.unit:
        return hints.unit
    if in_name:
        return in_name
    numbers = [each for each in numbers_in(values) if 0 < each < 1e30]
    typical = median(numbers) if numbers else 0
    has_fractions = any(each % 1 for each in numbers)
    # Servers that count in seconds write fractions, and the others do not.
    is_as_documented = not numbers or has_fractions == (documented == "s")
    # Many call their milliseconds request_time. Only nginx's own spelling vouches for seconds.
    if documented == "s" and typical > LONGEST_TYPICAL_SECONDS:
        is_as_documented = all(_AS_NGINX_WRITES.match(str(each)) for each in values[:50])
    if hints.unit and not (documented and is_as_documented):
        return hints.unit
    if documented:
        if typical * SECONDS_IN[documented] > LONGEST_TYPICAL_SECONDS and not is_as_documented:
            raise Doubt(f"its values are too large for {UNIT_WORDS[documented]}")
        if typical * SECONDS_IN[documented] > 1e6:
            raise Doubt("its values look like times of day")
        if documented == "s" or is_as_documented or typical >= 1:
            return documented
    if has_fractions and typical < 2:
        unit = "s"
    elif 2 + 3 * has_fractions <= typical < 5000:
        unit = "ms"
    else:
        raise Doubt("neither its name nor its values show its unit")
    context.note(
        f"The unit of {name} is a guess from its values. If that latency is not in "
        f"{UNIT_WORDS[unit]}, give --latency-unit."
    )
    return unit


def ticks_per_second(name: str, numbers: Sequence[float], context: Context) -> int:
    """For a field that gives the time of day as a number."""
    unit = epoch_unit(median(numbers)) if numbers else "s"
    if unit == "s" and numbers and not 1e9 <= median(numbers) < 4.2e9:
        unit = split_unit(name)[1] or "s"
    if unit != "s":
        context.note(f"The times in {name} are taken as {UNIT_WORDS[unit]}.")
    return round(1 / SECONDS_IN[unit])
