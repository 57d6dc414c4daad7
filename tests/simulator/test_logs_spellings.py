"""The same requests in other spellings, and numbers that must not be taken for latency."""

import json
from time import process_time

import pytest

from keepworth_simulator.logs import documents
from keepworth_simulator.logs.reading import Hints, Reading, read_records, read_trace
from keepworth_simulator.logs.record import LogError

WHEN, ISO = 1741082400, "2025-03-04T10:00:00Z"
CLF = '192.0.2.1 - - [04/Mar/2025:10:00:00 +0000] "GET /a?b=1 HTTP/1.1" 200 5000'
MILLISECONDS = [120, 40, 850, 150, 1300, 60, 90, 45]
SIZES = [5200, 18000, 2400, 5200, 2400, 18000, 700, 90_000]


@pytest.fixture
def read(tmp_path):
    def read(lines, **hints):
        (tmp_path / "log").write_text("\n".join(lines))
        reading = Reading()
        records = list(read_records(str(tmp_path / "log"), Hints(**hints), reading))
        read.said = " ".join([*reading.latencies, *reading.notes])
        read.damaged = reading.damaged
        return records

    return read


def as_json(**fields):
    return [json.dumps({name.replace("__", "."): value for name, value in fields.items()})]


ONE_REQUEST = {
    "ecs": as_json(
        **{"@timestamp": ISO},
        http={
            "request": {"method": "GET", "body": {"bytes": 0}},
            "response": {"status_code": 200, "body": {"bytes": 5000}},
        },
        url={"domain": "a.test", "path": "/a", "query": "b=1"},
        event={"duration": 250_000_000},
        host={"name": "web1"},
    ),
    "opentelemetry": as_json(
        timeUnixNano=str(WHEN * 10**9),
        attributes={
            "http.request.method": "GET",
            "url.full": "https://a.test/a?b=1",
            "http.response.status_code": 200,
            "http.response.body.size": 5000,
            "duration_us": 250_000,
        },
    ),
    "kong": as_json(
        started_at=WHEN * 1000,
        request={"method": "GET", "uri": "/a?b=1", "url": "http://a.test:80/a?b=1", "size": 80},
        response={"status": 200, "size": 5000},
        latencies={"request": 300, "kong": 50, "proxy": 250},
    ),
    "cloudfront": as_json(
        date="2025-03-04",
        time="10:00:00",
        **{"cs-method": "GET", "cs(Host)": "d1.test", "x-host-header": "a.test"},
        **{"cs-uri-stem": "/a", "cs-uri-query": "b=1", "sc-status": "200", "sc-bytes": "5000"},
        **{"time-taken": "0.250", "x-edge-result-type": "Miss", "cs-bytes": "80"},
    ),
    "azure": as_json(
        time="2025-03-04T10:00:00.0000000Z",
        properties={"httpMethod": "GET", "requestUri": "https://a.test:443/a?b=1"}
        | {"httpStatusCode": "200", "responseBytes": "5000", "timeTaken": "0.250"},
    ),
    "fastly": as_json(
        time_start="2025-03-04T10:00:00GMT",
        request="GET",
        host="a.test",
        url="/a?b=1",
        status="200",
        resp_body_size=5000,
        time_elapsed=250_000,
        cache_status="HITPASS",
    ),
    "nginx with retries": as_json(
        msec=f"{WHEN}.000",
        http_host="a.test",
        uri="/a",
        args="b=1",
        bytes_sent="5000",
        request_time="0.900",
        upstream_response_time="0.100, - : 0.150",
    ),
    "cloudflare": as_json(
        EdgeStartTimestamp=ISO,
        ClientRequestHost="a.test",
        ClientRequestURI="/a?b=1",
        EdgeResponseBytes=5400,
        EdgeResponseBodyBytes=5000,
        OriginResponseTime=250_000_000,
    ),
    "a unit in the name": as_json(ts=WHEN * 10**6, url="a.test/a?b=1", bytes=5000, tookInMs=250),
    "heroku": [
        f'{ISO} heroku[router]: at=info method=GET path="/a?b=1" host=a.test fwd="192.0.2.1" '
        "connect=1ms service=250ms status=200 bytes=5000",
        f"{ISO} app[web.1]: Listening",
    ],
    "ltsv": [
        "time:[04/Mar/2025:10:00:00 +0000]\thost:192.0.2.1\tvhost:a.test\treq:GET /a?b=1 HTTP/1.1"
        "\tstatus:200\tsize:5000\treqtime:0.250"
    ],
    "caddy's console": [
        "2025/03/04 10:00:00.000\t\x1b[34mINFO\x1b[0m\thttp.log.access\thandled request\t"
        + as_json(
            request={"method": "GET", "host": "a.test", "uri": "/a?b=1"}, duration=0.25, size=5000
        )[0]
    ],
    "classic elb": [
        f"{ISO} lb 192.0.2.1:5 10.0.0.1:80 0.000073 0.250000 0.000057 200 200 0 5000 "
        '"GET http://a.test:80/a?b=1 HTTP/1.1" "curl" - -'
    ],
    "istio": [
        f'[{ISO}] "GET /a?b=1 HTTP/1.1" 200 - via_upstream - "-" 0 5000 250 249 "-" "curl" "id" '
        '"a.test" "10.0.0.1:80" outbound|80||a 10.0.0.2:5 10.0.0.3:80 10.0.0.2:6 - default',
        "2025-03-04T10:00:01.000000Z\tinfo\txdsproxy\tconnected",
    ],
    "entry point": ["10-listen-on-ipv6-by-default.sh: info: done", f"a.test {CLF} 0.250"],
    "vhost": [f"a.test 192.0.2.9, {CLF} 250ms"],
    "lighttpd": [CLF.replace("- -", "a.test -") + " 0.250"],
    "named": [f'{CLF} "-" "curl" "192.0.2.9" host=a.test rt=0.900 uct="0.001" urt="0.100, 0.150"'],
    "csv": [
        "Date,Time,Method,Host,Path,Query,Status Code,Bytes Sent,Response Time (ms)",
        "2025-03-04,10:00:00,GET,a.test,/a,b=1,200,5000,250",
        "2025-03-04,10:00:00,POST,a.test,/a,,200,1,1",
        "2025-03-04,10:00:00,GET,a.test,/a,,404,-,1",
    ],
    "tsv": [
        "request_time\tts\trequest\tresponseSize",
        f"0.250\t{WHEN * 10**9}\tGET http://a.test/a?b=1 HTTP/1.1\t5000",
    ],
}


@pytest.mark.parametrize("name", ONE_REQUEST)
def test_one_request_in_many_spellings(read, name):
    [record] = read(ONE_REQUEST[name])
    assert record.key.split("://")[-1] == "a.test/a?b=1"
    assert (record.time, record.size, record.latency) == (WHEN, 5000, pytest.approx(0.25))
    assert (", in " in read.said, read.damaged) == (True, 0)


def combined(tail):
    """The tail may use a request's number n, its size, and its latency as s, ms or us."""
    return [
        f'{CLF[:-4]}{size} "-" "curl" '
        + tail.format(
            n=n,
            s=ms / 1000,
            slow=ms / 1000 + 0.7 * (n == 3) + 0.001,
            header=ms / 1000 - 0.001,
            ms=ms,
            us=ms * 1000,
            whole=ms // 1000,
            sent=size + 270 + n,
            port=33_000 + ms * 19,
            serial=8_000_000 + n * 977,
        )
        for n, (ms, size) in enumerate(zip(MILLISECONDS, SIZES, strict=True))
    ]


@pytest.mark.parametrize(
    ("tail", "hints"),
    [
        ('"192.0.2.9, 192.0.2.8" {s:.3f}', {}),
        ('"3.42" {s:.3f} 1741082400.123', {}),
        ("{slow:.3f} {s:.3f} .", {}),
        ("{s:.3f} {slow:.3f}", {}),
        ("{s:.3f} 0.001", {}),
        ("{slow:.3f} 0.001 {header:.3f} {s:.3f}", {}),
        ("0.001 {header:.3f} {s:.3f} {slow:.3f}", {}),
        ("{us} 41{n} {sent}", {}),
        ("{port} {us} {serial} 443", {}),
        ("{whole} {us}", {}),
        ("**{whole}/{us}**", {}),
        ("- {ms}.000 ms", {}),
        ("duration_ms={ms} pid=4000", {}),
        ("rt={ms}", {"unit": "ms"}),
        ("rt={us}", {}),
        ("latencyms={ms}", {}),
        ("{slow:.3f}, {s:.3f}", {}),
        ("{ms} {sent}", {"unit": "ms"}),
        ("{ms} 0.001", {"field": "1", "unit": "ms"}),
        ("0.900 {s:.3f} x", {"field": "-2"}),
        ("rt=0.900 app={s:.3f}", {"field": "app"}),
        ("431 9.000 [app] 10.0.0.1:80 5000 {s:.3f} 200 abc", {}),
    ],
)
def test_the_latency_is_found_among_trailing_fields(read, tail, hints):
    latencies = [each.latency * 1000 for each in read(combined(tail), **hints)]
    assert latencies == pytest.approx(MILLISECONDS)


@pytest.mark.parametrize(
    "tail",
    [
        *("{port}", "443", "{serial}", "{serial} {n}", "41{n}", "{sent}", "{whole}", "{ms}"),
        *("1.3", "{ms}.125", "4.1{n}", "174108240{n}123", "123457"),
    ],
)
def test_other_numbers_are_refused_with_the_flag_that_settles_it(read, tail):
    assert all(each.latency != each.latency for each in read(combined(tail)))
    assert "not taken as latency" in read.said
    assert "--latency-field" in read.said


def test_a_time_that_is_added_to_the_format_later_is_found(read):
    records = read([f'{CLF} "-" "curl" "-"'] * 1100 + [f'{CLF} "-" "curl" "-" 0.250'])
    assert records[-1].latency == 0.25


@pytest.mark.parametrize(
    ("value", "hints", "seconds", "said"),
    [
        (0.25, {}, 0.25, "is a guess"),
        (250, {}, 0.25, "is a guess"),
        (250_000, {}, float("nan"), "--latency-field duration"),
        (250_000, {"unit": "us"}, 0.25, "duration, in microseconds"),
        (250, {"field": "wait", "unit": "ns"}, 7e-9, "wait, in nanoseconds"),
        (250, {"field": "none"}, float("nan"), ""),
    ],
)
def test_a_name_that_does_not_give_its_unit(read, value, hints, seconds, said):
    [record] = read(as_json(time=ISO, path="/a", size=1, duration=value, wait=7), **hints)
    assert (record.latency, said in read.said) == (pytest.approx(seconds, nan_ok=True), True)


@pytest.mark.parametrize("name", ["kong", "istio", "csv", "named"])
def test_a_field_that_is_not_there_is_an_error(read, name):
    with pytest.raises(LogError, match=r"--latency-field nothing is not in this log; give one of"):
        read(ONE_REQUEST[name], field="nothing")


def test_a_given_format_under_a_wrapper_with_its_own_variable(read):
    hints = {"template": "$host|$msec|$uri|$bytes_sent|$took", "field": "$took", "unit": "ms"}
    [record] = read([f"{ISO} a.test|{WHEN}|/a|5000|250"], **hints)
    assert (record.key, record.latency, read.said) == ("a.test/a", 0.25, "took, in milliseconds")


def test_requests_after_much_else_and_damage_from_the_same_writer(read):
    prefix = "Mar 04 10:00:00 web1 "
    lines = [f"{prefix}kernel: eth0 is up"] * 1500 + [f"{prefix}nginx[8]: {CLF}"] * 2
    assert len(read([*lines, f"{prefix}nginx[8]: {CLF[:20]}"])) == 2
    assert read.damaged == 1


def test_a_document_that_is_cut_or_too_large(read, monkeypatch):
    text = json.dumps([{"time": ISO, "url": "/a", "size": 1}] * 3, indent=1)
    assert (len(read([text[:-9]])), read.damaged) == (2, 1)
    monkeypatch.setattr(documents, "LARGEST_DOCUMENT", 100)
    with pytest.raises(LogError, match="one JSON document of over"):
        read([text])


@pytest.mark.parametrize("start", ["", f"{CLF} ", f"<1>1 {ISO} a b c d ", f"[{ISO}] "])
@pytest.mark.parametrize("unit", ["[", '"\\', "a=", "1, ", "a-b ", "1s", '{"a":'])
def test_hostile_lines_take_no_more_than_linear_time(tmp_path, start, unit):
    (tmp_path / "log").write_text(f"{CLF}\n{start}{unit * 30_000}\n")
    began = process_time()
    assert len(read_trace([str(tmp_path / "log")]).trace) in (1, 2)
    assert process_time() - began < 3


def test_points_that_group_a_size_group_a_latency_too(read):
    [record] = read(["time;key;size;latency_ms", "1;a;5.200;1.300"])
    assert (record.size, record.latency) == (5200, 1.3)


@pytest.mark.parametrize("tail", ["{received} {sent}", "{pid}"])
def test_large_requests_and_process_numbers_are_not_microseconds(read, tail):
    pids = 120_345, 298_111, 120_346
    lines = [
        f"{CLF[:-4]}{size} " + tail.format(received=400 + ms * 7, sent=size + 300, pid=pid)
        for ms, size in zip(MILLISECONDS, range(1000, 9000, 1000), strict=True)
        for pid in pids
    ]
    assert all(each.latency != each.latency for each in read(lines))
    assert "--latency-field" in read.said


@pytest.mark.parametrize(
    ("value", "hints", "seconds"),
    [(250.12, {}, float("nan")), (250.12, {"unit": "ms"}, 0.25012), ("250.120", {}, 250.12)],
)
def test_a_request_time_that_is_too_long_for_seconds(read, value, hints, seconds):
    [record] = read(as_json(time=ISO, path="/a", size=1, request_time=value), **hints)
    assert record.latency == pytest.approx(seconds, nan_ok=True)


@pytest.mark.parametrize("is_table", [False, True])
def test_an_unknown_name_for_the_method_and_a_status_with_its_phrase(read, is_table):
    names = "time", "url", "action", "status", "bytes"
    rows = [
        (ISO, "/a", "GET", "200 OK", "5"),
        (ISO, "/b", "POST", "200 OK", "5"),
        (ISO, "/c", "GET", "404 Not Found", "5"),
    ]
    objects = [json.dumps(dict(zip(names, row, strict=True))) for row in rows]
    records = read(map(",".join, [names, *rows]) if is_table else objects)
    assert ([each.key for each in records], read.damaged) == (["/a"], 0)


@pytest.mark.parametrize(("host", "objects"), [("web-{}", 1), ("img{}.a.test", 3)])
def test_the_machine_that_logged_is_not_the_site(read, host, objects):
    lines = [as_json(time=ISO, host=host.format(n), path="/a", size=1)[0] for n in range(3)]
    assert len({each.key for each in read(lines)}) == objects


def test_sizes_of_nothing_are_remarked_on(tmp_path):
    (tmp_path / "log").write_text(f'{CLF[:-4]}0 5000 "-" "curl"\n')
    assert "a size of 0" in " ".join(read_trace([str(tmp_path / "log")]).notes)
