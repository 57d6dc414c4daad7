"""One JSON object a line, from Caddy or Traefik."""

import json
import re
from math import nan
from typing import Any

from keepworth_simulator.logs.record import (
    Record,
    access,
    iso_time,
)

_GO_UNITS = {"ns": 1e-9, "µs": 1e-6, "us": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600}
_GO_TERM = re.compile(r"([\d.]+)([nµum]?s|m|h)")


def json_object(line: str) -> dict[str, Any]:
    try:
        return dict(json.loads(line).items())
    except (json.JSONDecodeError, AttributeError):
        raise ValueError("it is not a JSON object") from None


def caddy(line: str) -> Record | str | None:
    row = json_object(line)
    if "msg" in row and "size" not in row:
        return None
    request, when, taken = row["request"], row["ts"], row.get("duration", nan)
    if isinstance(taken, str):
        taken = sum(float(number) * _GO_UNITS[unit] for number, unit in _GO_TERM.findall(taken))
    headers = row.get("resp_headers") or {}
    cache = " ".join(headers.get("Cache-Status") or headers.get("X-Cache") or ())
    # "fwd=stale" is a fetch, and a key that follows could hold any word.
    cache = "hit" if re.search(r"(^|[; ])hit\b", cache, re.IGNORECASE) else ""
    time = iso_time(when) if isinstance(when, str) else when / 1000 if when > 1e11 else when
    url = request["host"] + request["uri"]
    return access(time, request["method"], url, row["status"], row["size"], taken, cache)


def traefik(line: str) -> Record | str | None:
    row = json_object(line)
    if row.get("msg") and "RequestPath" not in row:
        return None
    return access(
        iso_time(row.get("StartUTC") or row.get("StartLocal") or row["time"]),
        row["RequestMethod"],
        row.get("RequestHost", "") + row["RequestPath"],
        row["DownstreamStatus"],
        row["DownstreamContentSize"],
        (row.get("OriginDuration") or row.get("Duration", nan)) / 1e9,
        row.get("downstream_X-Cache", ""),
    )
