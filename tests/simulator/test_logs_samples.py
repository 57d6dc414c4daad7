"""Each file in logs/ is read to the values in logs/expected.json, however it is wrapped."""

import json
from math import fsum
from pathlib import Path

import pytest
from click.testing import CliRunner

from keepworth.cli.replay import replay
from keepworth_simulator.logs.reading import read_trace

FOLDER = Path(__file__).with_name("logs")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
STAMP = "2025-03-04T10:00:00.123456789Z"


def docker(line):
    parts = (line[:30], line[30:] + "\n")
    return "\n".join(json.dumps({"log": each, "stream": "stdout", "time": STAMP}) for each in parts)


WRAPPERS = {
    "docker": docker,
    "cri": lambda line: f"{STAMP} stdout P {line[:29]}\n{STAMP} stdout F {line[29:]}",
    "timestamps": f"{STAMP} {{}}".format,
    "compose": "\x1b[36mweb-1  |\x1b[0m {}".format,
    "compose -t": f"web_1  | {STAMP} {{}}".format,
    "kubectl": f"[pod/web-6d5f8-k2x7p/nginx] {STAMP} {{}}".format,
    "stern": "shop web-6d5f8-k2x7p nginx {}".format,
    "rfc 3164": "<190>Mar  4 10:00:00 web1 nginx: {}".format,
    "rfc 5424": f'<190>1 {STAMP} web1 nginx 812 - [meta a="b]"] {{}}'.format,
    "short-iso": "2025-03-04T10:00:00+0000 web1 nginx[812]: {}".format,
    "short-precise": "Mar 04 10:00:00.123456 web1 nginx[812]: {}".format,
    "short-full": "Tue 2025-03-04 10:00:00 UTC web1 nginx[812]: {}".format,
    "journal json": lambda line: json.dumps({"MESSAGE": line, "SYSLOG_IDENTIFIER": "nginx"}),
    "fluent bit": lambda line: json.dumps({"date": 1741082400.1, "log": line, "stream": "stdout"}),
}
INNER = [
    "aws-alb.log",
    "aws-s3.log",
    "caddy-text-duration.jsonl",
    "envoy-default.log",
    "haproxy-clf.log",
    "ingress-nginx.log",
    "journald-keepworth.log",
    "leading-forwarded-for.log",
    "nginx-escape-json.jsonl",
]


@pytest.mark.parametrize("name", EXPECTED)
def test_replay_gives_the_right_figures(name):
    options = ["--json", "--policy", "lru", "--memory", "1GiB"]
    result = CliRunner().invoke(replay, [str(FOLDER / name), *options])
    found, expected = json.loads(result.stdout), EXPECTED[name]
    found |= found["results"][0]
    for figure in ("requests", "objects", "unique_bytes", "origin_seconds", "delay_savings_ratio"):
        assert found[figure] == pytest.approx(expected[figure], abs=1e-4), figure
    assert found["skipped_lines"] == 0
    assert ("Latency is taken from" in result.stderr) == bool(expected["origin_seconds"])
    assert expected.get("or_message", "") in result.stderr


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("name", INNER)
def test_a_wrapper_and_chatter_change_nothing(tmp_path, name, wrapper):
    lines = (FOLDER / name).read_text().splitlines()
    lines.insert(1, "2025/03/04 09:59:58 [notice] 1#1: start worker processes")
    (tmp_path / "log").write_text("\n".join(map(WRAPPERS[wrapper], lines)))
    wrapped, plain = (read_trace([str(each)]) for each in (tmp_path / "log", FOLDER / name))
    assert wrapped == plain


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("holder", ["{}", '{{"records": {}}}'])
@pytest.mark.parametrize("name", [name for name in EXPECTED if name.endswith(".jsonl")])
def test_json_lines_as_one_document_with_the_newest_first(tmp_path, name, holder, indent):
    rows = [json.loads(line) for line in (FOLDER / name).read_text().splitlines()]
    (tmp_path / "log").write_text(holder.format(json.dumps(rows[::-1], indent=indent)))
    assert read_trace([str(tmp_path / "log")]) == read_trace([str(FOLDER / name)])


def test_a_har_on_one_long_line_with_what_browsers_add(tmp_path):
    har = json.loads((FOLDER / "browser.har").read_text())
    entries = har["log"]["entries"]
    entries[0]["response"]["content"]["text"] = "x" * 2**21
    entries[1]["response"]["bodySize"] = -1
    entries[3]["response"]["bodySize"], entries[3]["time"] = "5200", "150"
    cached, inline = (json.loads(json.dumps(entries[2])) for _ in range(2))
    cached["response"] |= {"bodySize": 0, "content": {"size": 99_000}}
    cached |= {"time": 0.1, "startedDateTime": "2025-03-04T10:02:00Z"}
    inline["request"]["url"] = "data:image/png;base64,AAAA"
    entries[:0] = cached, inline
    (tmp_path / "log").write_text(json.dumps(har))
    reading = read_trace([str(tmp_path / "log")])
    trace = reading.trace
    assert (len(trace), trace.objects, trace.unique_bytes, reading.damaged) == (10, 5, 46_000, 0)
    assert fsum(trace.latencies) == pytest.approx(3.5 + 0.85)
    assert list(trace.times) == sorted(trace.times)
