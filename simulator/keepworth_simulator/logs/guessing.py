"""Judges by its values whether a field with no name is the latency."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from statistics import median

from keepworth_simulator.logs.named_times import LONGEST_TYPICAL_SECONDS
from keepworth_simulator.logs.units import WITH_UNIT, numbers_in

_NUMBER = re.compile(r"\d{1,20}(?:\.(\d{1,20}))?(?:(?:, | : )[\d.-]++)*+")
_MOST_HEADER_BYTES = 1500
_HIGHEST_PORT = 65_535
_MOST_REQUEST_BYTES = 16_384
_FOLLOWS_SIZES = "its values follow the responses' sizes"
# With fewer values than this, their spread and order say nothing.
_ENOUGH = 5
_MOST_REPEATS = 5


class Form(IntEnum):
    """The later, the surer it is that such a field is a duration."""

    WHOLE = 1
    DECIMAL = 2
    THOUSANDTHS = 3
    WITH_UNIT = 4


@dataclass(frozen=True)
class Candidate:
    """`doubt` is why it may not be the latency. `is_ruled_out` holds even if a unit is given."""

    place: int
    values: Sequence[str]
    form: Form
    doubt: str = ""
    is_ruled_out: bool = False

    @property
    def unit(self) -> str | None:
        return {Form.WHOLE: "us", Form.WITH_UNIT: None}.get(self.form, "s")


def candidate(place: int, values: Sequence[str], sizes: Sequence[int]) -> Candidate | None:
    """`sizes` are those of the same lines' responses. None is for a field that is not a number."""
    filled = [(v, size) for v, size in zip(values, sizes, strict=True) if v.strip("-,: ")]
    if sum(bool(WITH_UNIT.fullmatch(value)) for value, _ in filled) * 2 > len(filled):
        return Candidate(place, values, Form.WITH_UNIT)
    matched = [(m, size) for value, size in filled if (m := _NUMBER.fullmatch(value))]
    numbers = numbers_in(match[0] for match, _ in matched)
    if len(numbers) <= len(filled) * 0.8:
        return None
    decimals = {len(match[1] or "") for match, _ in matched}
    most = max(decimals)
    form = Form.THOUSANDTHS if most >= 3 else Form.DECIMAL if most else Form.WHOLE
    if median(numbers) >= 1e9:
        return Candidate(place, values, form, "its values look like times of day", True)
    if form is not Form.WHOLE:
        return Candidate(place, values, form, _doubt_of_seconds(numbers, decimals))
    excesses = [number - size for number, (_, size) in zip(numbers, matched, strict=False)]
    if sum(0 <= each <= _MOST_HEADER_BYTES for each in excesses) >= len(numbers) * 0.9:
        is_sure = len({size // _MOST_HEADER_BYTES for _, size in matched}) > 1
        return Candidate(place, values, form, _FOLLOWS_SIZES, is_sure)
    doubt = _doubt_of_microseconds(numbers)
    if not doubt and _is_one_of_a_few(numbers, [size for _, size in matched]):
        doubt = "its values repeat like process numbers"
    return Candidate(place, values, form, doubt)


def in_company(found: Sequence[Candidate]) -> list[Candidate]:
    """Before the bytes sent are usually the bytes received, as in Apache's combinedio."""
    before = {each.place - 1 for each in found if each.doubt == _FOLLOWS_SIZES}
    return [
        replace(each, doubt="its values look like the requests' sizes")
        if each.place in before
        and each.form is Form.WHOLE
        and not each.doubt
        and median(numbers_in(each.values)) < _MOST_REQUEST_BYTES
        else each
        for each in found
    ]


def _doubt_of_seconds(numbers: Sequence[float], decimals: set[int]) -> str:
    typical = median(numbers)
    if decimals == {2} and typical >= 1:
        return "its values look like compression ratios"
    if decimals == {1} and set(numbers) <= {1.0, 1.1, 1.2, 1.3, 2.0, 3.0}:
        return "its values look like a protocol's versions"
    if typical > LONGEST_TYPICAL_SECONDS:
        return "its values are too large for seconds"
    return ""


def _doubt_of_microseconds(numbers: Sequence[float]) -> str:
    ordered = sorted(numbers)
    low, typical, high = (ordered[round(share * (len(ordered) - 1))] for share in (0.1, 0.5, 0.9))
    if len(numbers) >= _ENOUGH and _is_counting(numbers):
        return "its values rise like serial numbers"
    if typical < 300 or high < 5000:
        return "its values could be lengths, counts, or times in any unit"
    if ordered[-1] <= _HIGHEST_PORT and ordered[0] >= 1024 and typical > 20_000:
        return "its values look like ports"
    if len(numbers) >= _ENOUGH and high < low * 1.5 and (low <= _HIGHEST_PORT or low % 1000):
        return "its values vary too little"
    return ""


def _is_one_of_a_few(numbers: Sequence[float], sizes: Sequence[int]) -> bool:
    """Exact times seldom come twice, and never for one response after another."""
    distinct, pairs = len(set(numbers)), len(set(zip(numbers, sizes, strict=False)))
    return pairs > _MOST_REPEATS * distinct and any(each % 1000 for each in numbers)


def _is_counting(numbers: Sequence[float]) -> bool:
    """A connection's number is either a new highest one, or one that has been seen."""
    seen: set[float] = set()
    highest, rises, falls = -1.0, 0, 0
    for number in numbers:
        rises += number > highest
        falls += number < highest and number not in seen
        highest = max(highest, number)
        seen.add(number)
    return rises >= _ENOUGH and falls <= rises / 4


def upstream_among(times: Sequence[Candidate]) -> Candidate:
    """Which of nginx's times is the upstream's whole response, and not a part or the client's."""
    # Only the upstream's times are ever blank or lists.
    marked = [each for each in times if any(v == "-" or " " in v for v in each.values)]
    is_narrowed = 0 < len(marked) < len(times)
    ranked = sorted(times, key=lambda each: (sum(numbers_in(each.values)), each.place))
    largest = ranked[-1]
    if is_narrowed:
        other = next(each for each in reversed(ranked) if each in marked)
    elif len(ranked) == 3 and ranked == list(times):
        # These are the times to connect, to the header and to the end.
        return largest
    else:
        other = ranked[-2]
    pairs = [numbers_in(pair) for pair in zip(other.values, largest.values, strict=True)]
    shares = [pair[0] / pair[1] for pair in pairs if len(pair) == 2 and pair[1]]
    # A time to connect is a small share of the whole.
    return other if not shares or median(shares) >= 0.25 else largest
