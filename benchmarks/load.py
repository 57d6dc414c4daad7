"""Runs wrk with browser-like requests."""

import json
import os
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from random import Random

from rig import OTHER_CORE, Server, program

_AGENTS = (
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/{}.0.0.0 Safari/537.36",
    "Mozilla/5.0 (X11; Linux x86_64; rv:{0}.0) Gecko/20100101 Firefox/{0}.0",
)
_SCRIPT = """
local paths, heads, at, stride, span = {}, {}, 0
function init(args)
  for line in io.lines(args[1]) do paths[#paths + 1] = line end
  for line in io.lines(args[2]) do heads[#heads + 1] = line:gsub("|", "\\r\\n") end
  at, stride, span = tonumber(args[3]), tonumber(args[4]), tonumber(args[5])
end
function request()
  at = at + 1
  local path = paths[at % #paths + 1]:gsub("NEW", at * stride % span)
  return "GET " .. path .. " HTTP/1.1\\r\\nHost: site.test\\r\\n" .. heads[at % #heads + 1]
end
function done(summary, latency)
  local e = summary.errors
  print(string.format(
    '{"requests":%d,"seconds":%f,"errors":%d,"p99":%f,"p999":%f,"most":%f,"bytes":%.0f}',
    summary.requests, summary.duration / 1e6, e.connect + e.read + e.write + e.status + e.timeout,
    latency:percentile(99) / 1e3, latency:percentile(99.9) / 1e3,
    latency.max / 1e3, summary.bytes))
end
"""


def browser_headers(count: int = 997, is_balanced: bool = False, more: str = "") -> list[str]:
    """`more` is further lines, with | between them."""
    random, heads = Random(0), []
    for _ in range(count):
        lines = [
            *["Connection: keep-alive"] * ("Connection" not in more),
            f"User-Agent: {random.choice(_AGENTS).format(random.randrange(100, 150))}",
            f"Accept: {random.choice(['*/*', 'image/avif,image/webp,image/*,*/*;q=0.8'])}",
            *['Sec-CH-UA-Platform: "Windows"', "Sec-CH-UA-Mobile: ?0"][: random.randrange(3)],
            "Sec-Fetch-Site: same-origin|Sec-Fetch-Mode: no-cors|Sec-Fetch-Dest: image",
            f"Referer: https://site.test/articles/{random.randrange(10**6)}",
            "Accept-Encoding: gzip, deflate, br, zstd",
            f"Accept-Language: {random.choice(['en-US,en;q=0.9', 'de,en;q=0.7', 'ja'])}",
            f"Cookie: _ga=GA1.1.{random.randrange(10**9)}; theme=dark",
            *filter(None, [more]),
        ]
        if is_balanced:
            lines += [
                f"X-Forwarded-For: 192.0.2.{random.randrange(256)}",
                "X-Forwarded-Proto: https",
            ]
        heads.append("|".join(lines) + "||")
    return heads


def drive(
    server: Server,
    paths: Sequence[str],
    seconds: int,
    connections: int = 32,
    stride: int = 1,
    span: int = 10**12,
    more: str = "",
    pause_ms: int = 0,
) -> dict:
    """Goes round the paths from where the last call stopped.

    NEW in a path is a number that rises by `stride` and wraps at `span`. Each connection
    waits `pause_ms` between requests.
    """
    position = getattr(server, "position", 0)
    with tempfile.TemporaryDirectory() as folder:
        files = {
            "script": _SCRIPT + f"function delay() return {pause_ms} end" * bool(pause_ms),
            "paths": "\n".join(paths),
            "heads": "\n".join(browser_headers(is_balanced=server.is_balanced, more=more)),
        }
        for name, text in files.items():
            Path(folder, name).write_text(text)
        command = (
            f"-t1 -c{connections} -d{seconds} --timeout 20 -s script {server.url} -- paths "
            f"heads {position} {stride} {span}"
        )
        before = server.cpu_seconds()
        output = subprocess.run(
            [program("wrk"), *command.split()],
            cwd=folder,
            capture_output=True,
            text=True,
            check=True,
            preexec_fn=lambda: os.sched_setaffinity(0, {OTHER_CORE}),
        ).stdout
    result = json.loads(output.splitlines()[-1])
    # Squid now and then answers nothing for a second. The median of the rounds allows for that.
    server.silent_rounds += not result["requests"]
    if result["errors"] or server.silent_rounds > 5:
        raise SystemExit(f"wrk met errors or silence from {server.name}:\n{output}")
    server.position = position + result["requests"]
    return result | {"cpu": (server.cpu_seconds() - before) / max(result["requests"], 1) * 1e6}


def warm(
    server: Server, paths: Sequence[str], requests: int, connections: int = 32, **options
) -> float:
    """Returns the slowest request's milliseconds."""
    goal, slowest = getattr(server, "position", 0) + requests, 0.0
    while getattr(server, "position", 0) < goal:
        slowest = max(slowest, drive(server, paths, 2, connections, **options)["most"])
    return slowest
