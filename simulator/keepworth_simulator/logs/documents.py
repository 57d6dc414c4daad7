"""Turns a file that is one JSON document, such as an array or a HAR, into a line for each entry."""

import json
import re
from collections.abc import Iterable, Iterator
from io import StringIO
from typing import Any

from keepworth_simulator.logs.opening import LARGEST_DOCUMENT, CutShort
from keepworth_simulator.logs.record import LogError

_LARGEST_ENTRY = 2**25
_HAR = r'\{\s*+"log"\s*+:\s*+\{\s*+"(?:version|creator|browser|pages|entries|comment|_\w++)"'
_LISTS = r'"(?:entries|records|events|logEvents|hits|value|logs|data|results?)"\s*+:\s*+\['
# What holds a list of entries: a HAR, an answer from Elasticsearch, or an export from a cloud.
_HOLDER = re.compile(rf'{_HAR}|\{{\s*+(?:"took"\s*+:\s*+\d++,\s*+"timed_out"|{_LISTS})')
_LIST = re.compile(_LISTS)
_HAR_LIST = re.compile(r'"entries"\s*+:\s*+\[')
_START = re.compile(rf'{_HOLDER.pattern}|\[\s*+[{{\]]|\{{ *+\n\s*+"')
_GAP = re.compile(r"[\s,\x1a]*+")
_BULKY = ("text", "_initiator", "_webSocketMessages")


def is_document(first_lines: Iterable[str]) -> bool:
    return bool(_START.match("\n".join(line[:200] for line in first_lines).lstrip()))


def entries_of(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Each with the number of its first line. Raises CutShort where the JSON is broken."""
    whole, last = StringIO(), 1
    for number, line in lines:
        whole.write("\n" * (number - last) + line)
        last = number
        if whole.tell() > LARGEST_DOCUMENT:
            raise LogError(
                f"it is one JSON document of over {LARGEST_DOCUMENT >> 20} MiB; "
                "write an entry on each line, as jq -c '.[]' does"
            )
    text = whole.getvalue()
    whole.close()
    number, counted = 1, 0
    for position, entry in _entries(text):
        number, counted = number + text.count("\n", counted, position), position
        yield number, json.dumps(entry)


def _entries(text: str) -> Iterator[tuple[int, Any]]:
    decoder, position, is_in_list, is_held = json.JSONDecoder(), 0, False, False
    while (position := _after_gap(text, position)) < len(text):
        if is_in_list and text[position] == "]":
            position, is_in_list = position + 1, False
            if is_held:
                # The rest of the holder is of no use, but another may follow it.
                following = _HOLDER.search(text, position)
                position = following.start() if following else len(text)
        elif not is_in_list and text[position] == "[":
            position, is_in_list, is_held = position + 1, True, False
        elif not is_in_list and (holder := _HOLDER.match(text, position)):
            is_har = '"log"' in holder[0]
            if not (start := (_HAR_LIST if is_har else _LIST).search(text, position)):
                raise CutShort("the document has no list of entries")
            decoder = json.JSONDecoder(object_hook=_without_bodies if is_har else None)
            position, is_in_list, is_held = start.end(), True, True
        else:
            entry, length = _decode(decoder, text, position)
            yield position, entry
            position += length
    if is_in_list:
        raise CutShort("the JSON document ends early")


def _after_gap(text: str, position: int) -> int:
    gap = _GAP.match(text, position)
    return gap.end() if gap else position


def _decode(decoder: json.JSONDecoder, text: str, position: int) -> tuple[Any, int]:
    """Objects take many times the room of their text, so the decoder sees only a window."""
    window = 2**13
    while True:
        try:
            return decoder.raw_decode(text[position : position + window])
        except (ValueError, RecursionError):
            if position + window >= len(text) or window >= _LARGEST_ENTRY:
                raise CutShort(
                    f"the next entry is not valid JSON, or is over {_LARGEST_ENTRY >> 20} MiB"
                ) from None
            window *= 4


def _without_bodies(fields: dict[str, Any]) -> dict[str, Any]:
    for name in _BULKY:
        fields.pop(name, None)
    return fields
