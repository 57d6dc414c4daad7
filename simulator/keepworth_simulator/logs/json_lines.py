"""One JSON object a line: from Caddy, from Traefik, or with any fields that can be recognised."""

import json
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from keepworth_simulator.logs.context import NO_LATENCY, Context
from keepworth_simulator.logs.named_times import latency_fields, ticks_per_second
from keepworth_simulator.logs.record import DAMAGE, Parser, Record, access, iso_time
from keepworth_simulator.logs.rows import Row, Rows
from keepworth_simulator.logs.units import numbers_in, seconds_of, time_of

_HIT = re.compile(r"(^|[; ])hit\b", re.IGNORECASE)


def json_object(line: str) -> dict[str, Any]:
    try:
        return dict(json.loads(line).items())
    except (json.JSONDecodeError, AttributeError):
        raise ValueError("it is not a JSON object") from None


def rows_in(lines: Iterable[str], decode: Callable[[str], Row] = json_object) -> list[Row]:
    rows = []
    for line in lines:
        with suppress(*DAMAGE):
            rows.append(decode(line))
    return rows


def any_json(context: Context) -> Parser:
    rows = Rows(rows_in(context.sample), context)
    return lambda line: rows.read(json_object(line), line)


def caddy(context: Context) -> Parser:
    sample = _sample_with("ts", context)
    durations = {"duration": [row.get("duration") for row in sample if "size" in row]}
    scales = [scale for _, scale in latency_fields(durations, context, "s")]
    ticks_per_second("ts", numbers_in((row["ts"] for row in sample), float), context)

    def parse(line: str) -> Record | str | None:
        row = json_object(line)
        if "msg" in row and "size" not in row:
            return None
        request = row["request"]
        taken = seconds_of(row.get("duration"), scales[0]) if scales else float("nan")
        headers = row.get("resp_headers") or {}
        cache = " ".join(headers.get("Cache-Status") or headers.get("X-Cache") or ())
        # "fwd=stale" is a fetch, and a key that follows could hold any word.
        cache = "hit" if _HIT.search(cache) else ""
        time, url = time_of(row["ts"]), request["host"] + request["uri"]
        return access(time, request["method"], url, row["status"], row["size"], taken, cache)

    return parse


def traefik(context: Context) -> Parser:
    sample = _sample_with("RequestPath", context)
    has_origin = any(row.get("OriginDuration") for row in sample)
    context.takes("OriginDuration" if has_origin else "Duration", "ns")
    return _traefik


def _traefik(line: str) -> Record | str | None:
    row = json_object(line)
    if row.get("msg") and "RequestPath" not in row:
        return None
    return access(
        iso_time(row.get("StartUTC") or row.get("StartLocal") or row["time"]),
        row["RequestMethod"],
        row.get("RequestHost", "") + row["RequestPath"],
        row["DownstreamStatus"],
        row["DownstreamContentSize"],
        float(row.get("OriginDuration") or row.get("Duration", "nan")) / 1e9,
        row.get("downstream_X-Cache", ""),
    )


def _sample_with(key: str, context: Context) -> list[Row]:
    if context.hints.field not in (None, NO_LATENCY):
        raise LookupError("any_json reads these too, and can take any field")
    lines = (line for line in context.sample if f'"{key}"' in line)
    return [row for row in rows_in(lines) if key in row]
