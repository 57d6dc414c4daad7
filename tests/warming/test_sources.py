"""Which URLs `warm` finds in each kind of file, and in what order."""

import gzip
import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from keepworth.cli import main
from keepworth.warming import sitemaps

pytestmark = pytest.mark.lowest

SITEMAP = """<?xml version="1.0" encoding="UTF-8"?>
<urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9" xmlns:image="urn:image">
<url><loc>https://a.test/low</loc><priority>0.1</priority></url>
<url><loc>
  https://A.test:443/é?a=1&amp;b=%7e#top
</loc><image:image><image:loc>https://a.test/image</image:loc></image:image></url>
<url><priority>1.0</priority><loc><![CDATA[http://a.test:81]]></loc></url>
<!-- <url><loc>https://a.test/comment</loc></url> -->
</urlset>"""
IN_SITEMAP = ["http://a.test:81/", "https://a.test/%C3%A9?a=1&b=%7e", "https://a.test/low"]
LIST = "http://a.test/b,c\nhttps://a.test/é f\n/x/../%2e?\n"
IN_LIST = ["http://a.test/b,c", "https://a.test/%C3%A9%20f", "http://site.test/x/../%2e?"]


def line(target, seconds="", method="GET", status=200):
    request = f'"{method} {target} HTTP/1.1" {status} 5 "-" "-" {seconds}'
    return f"192.0.2.1 - - [10/Oct/2024:15:55:36 +0200] {request}\n"


@pytest.fixture
def plan(tmp_path):
    def plan(*contents, options=("--host", "site.test"), status=0):
        paths = [tmp_path / str(number) for number in range(len(contents))]
        for path, each in zip(paths, contents, strict=True):
            path.write_bytes(each.encode() if isinstance(each, str) else each)
        result = CliRunner().invoke(main, ["warm", "--dry-run", *options, *map(str, paths)])
        assert result.exit_code == status, result.output
        assert not isinstance(result.exception, Exception)
        plan.said = result.output
        return [each for each in result.output.splitlines() if each.startswith("http")]

    return plan


@pytest.mark.parametrize(
    "content",
    [
        SITEMAP,
        "\ufeff\n\n" + SITEMAP.replace("\n", "\r\n"),
        gzip.compress(SITEMAP.encode()),
        SITEMAP.encode("utf-16"),
        SITEMAP.replace("UTF-8", "windows-1252").encode("cp1252"),
        SITEMAP.replace("UTF-8", "UTF-16"),
        SITEMAP.replace("\n", "").replace("<!--", "<!--" + " " * 2**21),
    ],
    ids=range(7),
)
def test_a_sitemap_is_ordered_by_priority(plan, content):
    assert plan(content) == IN_SITEMAP


@pytest.mark.parametrize(
    "content",
    [
        LIST,
        LIST + LIST,
        LIST.replace("\n", " \r\n\r\n").encode("utf-16"),
        gzip.compress(LIST.encode()),
        "# Pages\nURL\n" + LIST.replace("\n", "  # why\n"),
        "".join(f'"{each}"\n' for each in LIST.splitlines()),
        "# Export\nhits,Address\n" + "".join(f'1,"{each}"\n' for each in LIST.splitlines()),
        "url;hits\n" + LIST.replace("\n", ";1\n") + ";\n",
    ],
    ids=range(8),
)
def test_a_list_keeps_its_order(plan, content):
    assert plan(content) == IN_LIST
    assert "Skipped" not in plan.said


def test_a_log_is_ordered_by_requests_times_latency_and_comes_first(plan):
    log = line("/often", "0.010") * 5 + line("/slow", "0.900") + line("/both", "0.500") * 2
    log += line("/post", "9.0", "POST") + line("/head", "9.0", "HEAD")
    log += line("/gone", "9.0", status=404) + line("/often", "0.000", status=304)
    logged = [f"http://site.test/{name}" for name in ("both", "slow", "often")]
    assert plan(SITEMAP, log, LIST) == [*logged, IN_SITEMAP[0], *IN_LIST, *IN_SITEMAP[1:]]
    assert plan(log, options=("--host", "site.test", "--limit", "1")) == logged[:1]


def test_a_log_without_latency_or_hosts(plan):
    log = line("/once") + line(r"//twice\x22\\") * 2 + "damaged\n"
    options = ("--proxy", "127.0.0.1:1")
    assert plan(log, options=options) == ['http://127.0.0.1:1//twice"\\', "http://127.0.0.1:1/once"]
    assert "--host" in plan.said
    assert "1 as damaged" in plan.said


def test_a_log_with_hosts_takes_only_the_scheme_from_the_flag(plan):
    log = "".join(f"{host} {line('/')}" for host in ("a.test:80", "b.test:443", "c.test", "_"))
    expected = ["http://a.test/", "https://b.test/", "https://c.test/", "https://site.test/"]
    assert plan(log, options=("--host", "https://site.test")) == expected


def test_a_given_log_format_leaves_lists_as_they_are(plan):
    options = ("--log-format", "$request_uri|$msec|$bytes_sent", "--host", "site.test")
    assert plan("/a|1|5\n", LIST, options=options) == ["http://site.test/a", *IN_LIST]


def test_the_proxys_own_log_gives_urls_and_not_keys(plan):
    row = {"time": 1, "method": "GET", "status": 200, "bytes": 5, "result": "hit", "key": "ab12"}
    row |= {"size": 5, "ttl": 9, "cost": 1}
    rows = [
        row | {"url": "http://a.test/quick", "fetch_ms": 1},
        row | {"url": "https://a.test/slow", "fetch_ms": 50},
        row | {"url": "http://a.test/gone", "fetch_ms": 99, "status": 404},
    ]
    log = "keepworth: listening\n" + "\n".join(map(json.dumps, rows))
    assert plan(log) == ["https://a.test/slow", "http://a.test/quick"]


def test_what_is_no_url_is_skipped_and_stays_text(plan):
    bad = ["http://me:secret@a.test/", "ftp://a.test/", "/\x1b]0;title\x07", "words", "http://a b/"]
    assert plan("\n".join(["/good", *bad]).encode() + b"\n/\xe9") == ["http://site.test/good"]
    assert plan.said.count("Skipped") == 5
    assert r"\x1b]0;title\x07" in plan.said
    assert "secret" not in plan.said


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<!DOCTYPE urlset [<!ENTITY a "aa">]><urlset>&a;</urlset>', "it has a DTD"),
        ('<!DOCTYPE urlset SYSTEM "other.dtd"><urlset/>', "it has a DTD"),
        ("<!doctype html><p>Not found", "an HTML page"),
        ("<rss/>", "starts with <rss>"),
        ("\n" + SITEMAP.replace("&amp;", "&"), "line 6 is not valid XML"),
        (SITEMAP[:-5], "is not valid XML"),
        ("<urlset>" + "<a>" * 99, "nested too deeply"),
        (gzip.compress(SITEMAP.encode())[:-30], "damaged"),
        ("just\nwords\n", "no sitemap or list of URLs"),
        (bytes(range(256)) * 9, "binary"),
        ("time,key,size\n1,a,5\n", "no URLs"),
        (line("/a", status=500), "0 of 1 requests are successful GETs"),
        ("", "has no URLs"),
    ],
    ids=range(13),
)
def test_a_bad_source_is_refused_with_its_cause(plan, content, message):
    assert plan(content, status=2) == []
    assert message in plan.said


def test_a_sitemap_is_read_only_to_the_protocols_limits(plan, monkeypatch):
    urls = "".join(f"<url><loc>http://a.test/{n}</loc></url>" for n in range(50_001))
    assert len(plan(f"<urlset>{urls}</urlset>", status=1)) == 50_000
    assert "more than a sitemap's 50,000 URLs" in plan.said
    monkeypatch.setattr(sitemaps, "MOST_BYTES", 2**20)
    padded = SITEMAP.replace("<!--", " " * 2**22 + "<!--")
    assert plan(gzip.compress(padded.encode()), status=1) == IN_SITEMAP
    assert "larger than" in plan.said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--proxy", "me:secret@nowhere"), "--proxy"),
        (("--host", "a.test/path"), "--host"),
        (("-H", "A: secret\r\nB: c"), "on one line"),
        (("-H", "Cookie: secret"), "Cookie cannot be set"),
        (("--insecure",), "need --proxy https"),
        (("--proxy", "https://127.0.0.1:1", "--ca", "missing"), "--ca: cannot use"),
        (("missing",), "missing: No such file"),
    ],
)
def test_bad_options(plan, options, message):
    plan(LIST, options=options, status=2)
    assert message in plan.said
    assert "secret" not in plan.said


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("aws-alb.log", "https://www.example.com/search?q=red"),
        ("browser.har", "https://www.example.com/search?q=red"),
        ("docker-json-file.log", "http://site.test/search?q=red"),
        ("istio.jsonl", "http://www.example.com/search?q=red"),
        ("journald-keepworth.log", "http://www.example.com/search?q=red"),
    ],
)
def test_wrapped_logs_and_those_of_clouds(plan, name, first):
    urls = plan((Path(__file__).parents[1] / "simulator/logs" / name).read_text())
    assert (urls[0], len(urls)) == (first, 5)
    assert "latency is taken from" in plan.said
    assert "damaged" not in plan.said


def test_the_latency_field_can_be_chosen(plan):
    log = line("/a", "0.100 0.900") + line("/b", "0.200 0.300")
    for field, first in (("1", "/b"), ("2", "/a")):
        options = ("--host", "site.test", "--latency-field", field)
        assert plan(log, options=options)[0] == f"http://site.test{first}"
