"""An entry of an HTTP Archive (HAR), as browsers save it."""

from math import nan
from typing import Any

from keepworth_simulator.logs.context import NO_LATENCY, Context
from keepworth_simulator.logs.json_lines import json_object
from keepworth_simulator.logs.record import Extent, Parser, Record, access, iso_time
from keepworth_simulator.logs.units import seconds_of

_TIMINGS = ("time", "wait", "receive")


def har(context: Context) -> Parser:
    wanted = context.hints.field
    name = "time" if wanted in (None, NO_LATENCY) else str(wanted).removeprefix("timings.")
    if name not in _TIMINGS:
        context.lacks_field(_TIMINGS)
    context.takes("each entry's time" if name == "time" else f"timings.{name}", "ms")

    def parse(line: str) -> Record | str:
        entry = json_object(line)
        time = iso_time(entry["startedDateTime"])
        request, response = entry["request"], entry["response"]
        url = request["url"].partition("#")[0]
        if not url.startswith(("http://", "https://")):
            return "not an http or https URL"
        size, is_cached = _size(response, entry)
        taken = (entry if name == "time" else entry["timings"]).get(name)
        seconds = nan if is_cached else seconds_of(taken, 1e-3)
        method = request["method"].strip().upper()
        found = access(time, method, url, response["status"], size, seconds)
        if isinstance(found, Record) and is_cached and found.extent is Extent.WHOLE:
            # Only its size after decompression is known, so a fetch of it knows better.
            return found._replace(extent=Extent.PART)
        return found

    return parse


def _size(response: dict[str, Any], entry: dict[str, Any]) -> tuple[int, bool]:
    """The body's size as it was sent, and whether it came from the browser's cache."""
    body, transferred = _count(response, "bodySize"), _count(response, "_transferSize")
    content = max(_count(response.get("content") or {}, "size"), 0)
    if entry.get("_fromCache") or (content and 0 in (body, transferred) and transferred <= 0):
        return content, True
    if body > 0:
        return body, False
    # What was transferred includes headers, so it is the better figure only if compressed.
    sizes = [each for each in (content, transferred) if each > 0]
    return min(sizes, default=0), False


def _count(fields: dict[str, Any], name: str) -> int:
    """-1 is how a HAR says that it does not know."""
    return -1 if fields.get(name) is None else int(fields[name])
