import bz2
import gzip
import json
import lzma
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keepworth_simulator.logs.opening import zstd
from keepworth_simulator.logs.reading import Hints, read_trace
from keepworth_simulator.logs.record import LogError

pytestmark = pytest.mark.lowest

CLF = '192.0.2.1 - - [10/Oct/2024:15:55:36 +0200] "GET /a?b=1 HTTP/1.1" 200 5000'
COMBINED = f'{CLF} "-" "A \\"browser\\" 5.0"'
WHEN = 1728568536
CADDY = {"ts": WHEN, "msg": "handled request", "size": 5000, "status": 200, "duration": 0.25}
CADDY["request"] = {"method": "GET", "host": "a.test", "uri": "/a"}
TRAEFIK = {
    "StartUTC": "2024-10-10T13:55:36.000000001Z",
    "RequestMethod": "GET",
    "RequestPath": "/a",
}
TRAEFIK |= {"DownstreamStatus": 200, "DownstreamContentSize": 5000, "OriginDuration": 250_000_000}
W3C = "#Fields: date time cs-method cs-uri-stem cs-uri-query sc-status sc-bytes time-taken"
HAPROXY = (
    "Oct 10 13:55:36 lb haproxy[1]: 192.0.2.1:5 [10/Oct/2024:13:55:36.000] web app/{} "
    "10/20/1/200/{}"
    ' 200 5000 - - ---- 1/1/0/0/0 0/0 {{a.test}} "GET /a HTTP/1.1"'
)
SQUID = (
    f"{WHEN}.000    {{}} 192.0.2.1 {{}}/200 5000 GET http://a.test/a - HIER_DIRECT/192.0.2.2 a/b"
)
# A fetch of 5,000 bytes in 250 ms, then the same from the server's own cache.
LOGS = {
    "squid": [SQUID.format(250, "TCP_MISS"), SQUID.format(1, "TCP_MEM_HIT")],
    "nginx": [f"{COMBINED} 0.250 MISS", f"{COMBINED} 0.000 HIT"],
    "nginx named": [f'{COMBINED} rt=0.9 urt="0.250" cs=MISS', f'{COMBINED} rt=0.1 urt="-" cs=HIT'],
    "ingress": [f"{COMBINED} 431 0.250 [app] [] 10.0.0.1:80 5000 0.250 200 abc"] * 2,
    "apache": [f"a.test:80 {CLF} 250000"] * 2,
    "traefik clf": [f'{COMBINED} 17 "web@file" "http://10.0.0.1" 250ms'] * 2,
    "varnishncsa": [f"{COMBINED} 250000 miss", f"{COMBINED} 80 hit"],
    "iis": ["#Software: IIS", W3C, *["2024-10-10 13:55:36 GET /a - 200 5000 250"] * 2],
    "cloudfront": [
        f"{W3C} x-edge-result-type",
        "2024-10-10\t13:55:36\tGET\t/a\t-\t200\t5000\t0.250\tMiss",
        "2024-10-10\t13:55:36\tGET\t/a\t-\t200\t5000\t0.001\tRefreshHit",
    ],
    "haproxy": [HAPROXY.format("one", 280), HAPROXY.format("<CACHE>", 31)],
    "caddy": [
        json.dumps(each)
        for each in (
            {"msg": "serving"},
            CADDY,
            CADDY | {"duration": "1ms", "resp_headers": {"Cache-Status": ["Souin; hit"]}},
        )
    ],
    "traefik": [json.dumps(TRAEFIK)] * 2,
    "csv": ["time,key,size,latency_ms", f"{WHEN},a,5000,250", f"{WHEN},a,5000,"],
}
CSV = "time,key,size,latency_ms\n1.5,é,1200,2.5\n2,b,7,1000\n3,é,1200,4\n"


@pytest.fixture
def read(tmp_path):
    def read(*contents, **options):
        for number, each in enumerate(contents):
            data = "\n".join(each) if isinstance(each, list) else each
            (tmp_path / str(number)).write_bytes(data.encode() if isinstance(data, str) else data)
        return read_trace([str(tmp_path / str(n)) for n in range(len(contents))], Hints(**options))

    return read


def assert_two_requests(reading):
    trace = reading.trace
    assert [list(each) for each in (trace.times, trace.keys, trace.sizes, trace.latencies)] == [
        [WHEN] * 2,
        [0, 0],
        [5000] * 2,
        [0.25] * 2,
    ]


@pytest.mark.parametrize("name", LOGS)
def test_each_format_with_its_unit_and_its_hits_and_a_damaged_line(read, name):
    reading = read([*LOGS[name], LOGS[name][-1][:12]])
    assert_two_requests(reading)
    assert (reading.damaged, f":{len(LOGS[name]) + 1}: " in reading.example) == (1, True)


@pytest.mark.parametrize(
    ("template", "line"),
    [
        (
            "log_format x '$time_iso8601|$host$request_uri|'\n "
            "'$status|$upstream_response_time|$bytes_sent';",
            "2024-10-10T13:55:36+00:00|a.test/a|200|0.100, 0.150|5000",
        ),
        ('LogFormat "%h %l %u %t \\"%r\\" %>s %b %{ms}T" x', f"{CLF} 250"),
        ("%{sec}t %m %U%q %s %b %D", f"{WHEN} GET /a?b 200 5000 250000"),
        (
            '{"t":$msec,"u":"${uri}","n":$bytes_sent,"s":$request_time}',
            f'{{"t":{WHEN},"u":"/a","n":5000,"s":0.25}}',
        ),
        (
            '$remote_addr - $remote_user [$time_local] "$request" $status '
            "$body_bytes_sent $request_time",
            f"{CLF} 0.25",
        ),
    ],
)
def test_a_given_format(read, template, line):
    assert_two_requests(read([line] * 2, template=template))


def line(status, size, seconds="0.5", url="/a", method="GET"):
    return CLF.replace("GET /a?b=1", f"{method} {url}").replace(
        "200 5000", f"{status} {size} {seconds}"
    )


def test_jitter_is_one_object_and_a_real_change_another(read):
    trace = read([line(200, size) for size in (10_000, 10_400, 3000, 3200, 9900)]).trace
    assert (list(trace.keys), trace.unique_bytes) == ([0, 0, 1, 1, 0], 13_000)


def test_304_206_and_what_is_left_out(read):
    lines = [
        line(304, "-", "0.001"),
        line(200, 900),
        line(206, 10, "0.001"),
        line(304, 0, url="/b"),
    ]
    lines += [line(206, 70, "0.25", "/c"), line(200, 1, method="POST"), line(404, 1)]
    reading = read(lines)
    assert list(reading.trace.sizes) == [900, 900, 900, 70]
    assert list(reading.trace.latencies) == [0.5, 0.5, 0.5, 0.25]
    assert (reading.damaged, reading.left_out.total()) == (0, 3)


@pytest.mark.parametrize(
    "saved",
    [
        *[module.compress(CSV.encode()) for module in (gzip, bz2, lzma, zstd)],
        *[CSV.encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")],
        CSV.replace("\n", "\r\n"),
        CSV.replace("\n", "\r"),
        CSV.replace(",", "\t"),
        "sep=;\n"
        + CSV.replace(",", ";").replace(".", ",").replace("1200", "1.200").replace("1000", "1.000"),
        "My trace,,,\n\n" + CSV.replace("time,key", " Time , KEY").replace("\n", ",,\n,,,\n"),
        CSV.replace("1200", '"1,200"').replace("1000", '"1,000.0"').replace(",7,", ",7.0E+00,"),
        'size,"key",latency_ms,time\n1200,"a,b",2.5,1.5\n7,b,1000,2\n1200,"a,b",4,3',
    ],
    ids=lambda _: "",
)
def test_csv_however_it_is_saved(read, saved):
    reading = read(saved)
    assert (reading.trace, reading.damaged) == (read(CSV).trace, 0)


def test_rotated_files_are_merged_by_time(read):
    assert list(read("time,key,size\n5,a,1\n6,a,1", "", "time,key,size\n1,b,1").trace.times) == [
        1,
        5,
        6,
    ]


@pytest.mark.parametrize(
    "row",
    ["1,a,-1", "1,a,1.5", "nan,a,1", "1,,1", "1,a,1,2", "1,a", "1," + "a" * 2**20],
    ids=lambda row: row[:9],
)
def test_a_bad_row_is_damage(read, row):
    reading = read(["time,key,size", row, "2,b,3"])
    assert (len(reading.trace), reading.damaged) == (1, 1)


def test_a_cut_archive_gives_what_it_can_and_says_so(read):
    reading = read(
        gzip.compress("\n".join(line(200, n, url=f"/{n}") for n in range(3000)).encode())[:-900]
    )
    assert 0 < len(reading.trace) < 3000
    assert "cannot be read past line" in reading.example


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no requests to replay; .*0 is empty"),
        ("\n\r\n", "0 is empty"),
        (gzip.compress(b"", mtime=0), "0 is empty"),
        pytest.param(Random(0).randbytes(5000), "0: it is binary data, not a log", id="random"),
        (b"SQLite format 3\0\x10\0\1\1\0@  ", "binary data"),
        ("\x1b[32mINFO\x1b[0m started", "give --log-format"),
        ("hello", "give --log-format"),
        ("time,key,weight\n1,a,1", "no column named size"),
        (b"PK\3\4....", "Excel"),
        ("#Fields: date time cs-uri-stem\n", "turn on its field sc-bytes"),
        (line(500, 1), "1 lines: status"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(LogError, match=message):
        read(content)


@given(
    st.sampled_from(sorted(LOGS)),
    st.integers(0, 200),
    st.integers(0, 9),
    st.text('0-9e."{}[]:,/ \t', max_size=9),
)
def test_no_edit_of_a_line_breaks_the_reader(tmp_path_factory, name, start, length, text):
    path, last = tmp_path_factory.getbasetemp() / "edited", LOGS[name][-1]
    path.write_text("\n".join([*LOGS[name], last[:start] + text + last[start + length :]]))
    assert len(read_trace([str(path)]).trace) in (2, 3)


def test_a_chain_of_clients_or_a_long_user_name_is_no_virtual_host(read):
    lines = [CLF, f"192.0.2.9, {CLF}", CLF.replace("- -", "- two words"), f"b.test:80 {CLF}"]
    assert list(read(lines).trace.keys) == [0, 0, 0, 1]


def test_a_binary_file_is_named_under_a_given_format(read):
    with pytest.raises(LogError, match="0 is binary data"):
        read(Random(0).randbytes(5000), template="$msec $request_uri $body_bytes_sent")
