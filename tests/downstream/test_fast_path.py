"""The fast path never shows: with it on and off, the same bytes get the same answers."""

import asyncio
import os
import socket
from collections import Counter
from random import Random

import pytest

from keepworth.config.schema import Config, Limits
from keepworth.downstream.fast_path import FastReader
from keepworth.downstream.parsing import parse_head
from keepworth.downstream.trust import UntrustedProxies, vouched_for
from keepworth.model.messages import Request
from keepworth.net import shapes
from keepworth.net.channel import WriteBatch
from tests.support.client import request_bytes
from tests.support.origin import Reply
from tests.support.proxy import until

USUAL = [
    b"Accept: */*",
    b"accept-encoding: gzip",
    b"User-Agent: caf\xe9: 1",
    b"Connection: keep-alive",
    b"Cookie: a=1",
    b"Range: bytes=1-2",
    b'If-None-Match: "1"',
    b"Cache-Control: no-cache",
    b"X-Forwarded-Host: other",
    b"x-forwarded-for: 192.0.2.1 ",
    b"X-Forwarded-Proto: https ",
    b"X_Forwarded_Proto: http",
    b"Forwarded: for=192.0.2.2;proto=https",
    b"Empty: ",
    b"TE: trailers",
    b"Via: 1.1 other",
    b"X-Forwarded-For: 192.0.2.3",
    b"Keep-Alive: timeout=5",
    b'If-None-Match: W/"1"',
    b"If-Modified-Since: Sat, 01 Jan 2000 00:00:00 GMT",
    b"100%b: %b",
]
ODD = [
    b"Content-Length: 0",
    b"A:b",
    b"A: b ",
    b"A: b\t",
    b"A:  b",
    b"A: \tb",
    b"Host: b",
]
FRAMING = [
    b"Connection: close",
    b"connection: Keep-Alive",
    b"CONNECTION: CLOSE\r\nClose: 1",
    b"Connection: keep-alive, upgrade",
    b"Upgrade: websocket",
    b"content-length: 5",
    b"Transfer-Encoding: chunked",
    b"A: b\r\n folded",
    b"\r\nGET /b HTTP/1.1",
]
NOISE = [b"\r", b"\n", b"\r\n", b"\r\n\r\n", b" ", b":", b": ", b"\0", b"\x7f", b"\xff", b"\t", b""]


def generate(random, oddness, odd=ODD, intact=0):
    lines = [b"Host: site.test", *random.sample(USUAL, random.randrange(5))]
    lines += random.sample(odd + USUAL, random.random() < oddness)
    random.shuffle(lines)
    target = random.choice([b"/a", b"/a", b"/big", b"/vary", b"/private", b"http://site.test/a"])
    method = random.choice([b"GET"] * 8 + [b"HEAD", b"DELETE"])
    minor = random.random() > oddness / 4
    data = b"%b %b HTTP/1.%d\r\n%b\r\n\r\n" % (method, target, minor, b"\r\n".join(lines))
    while random.random() < oddness:
        at = random.randrange(intact, len(data) - intact // 16)
        data = data[:at] + random.choice(NOISE) + data[at + random.randrange(2) :]
    return data


@pytest.mark.parametrize("trusted", [[], ["::1"], ["192.0.2.9"]])
async def test_whatever_it_accepts_the_parser_reads_alike(trusted, monkeypatch):
    config = Config(origin="127.0.0.1:1", trusted_proxies=trusted)
    monkeypatch.setattr(shapes, "_SIGHTINGS_FOR_A_PATTERN", 3)
    random, kinds, reader = Random(1), Counter(), FastReader(config, UntrustedProxies(), b"us")
    for _ in range(10_000):
        data = generate(random, 0.5, [*ODD, *FRAMING])
        quick = reader.read(data, "::1", False)
        # Nothing of an earlier request may linger.
        fresh = FastReader(config, UntrustedProxies(), b"us")
        assert type(quick) is type(fresh.read(data, "::1", False))
        kinds[type(quick)] += 1
        if quick:
            assert data.index(b"\r\n\r\n") == len(data) - 4
            full = parse_head(data, Limits())
            framing = quick.headers.framing if isinstance(quick, Request) else quick
            assert (quick.target, full.has_body) == (full.target, False)
            assert (framing.keeps_alive, framing.is_http10) == (full.keeps_alive, full.is_http10)
            expected = full.headers.end_to_end()
            if isinstance(quick, Request):
                expected, partition = vouched_for(expected, "::1", "::1" in trusted)
                assert quick.partition == partition
            headers = quick.headers if isinstance(quick, Request) else quick.headers.end_to_end()
            assert (headers.lines, headers.fields) == (expected.lines, expected.fields)
            assert headers.packed() == expected.packed()
            assert all(headers.get(name) == value for name, value in expected.fields.items())
            assert set(headers.names) == set(expected.fields)
    assert len(kinds) == 3
    assert min(kinds.values()) > 500


VALIDATORS = {"ETag": '"1"', "Last-Modified": "Sat, 01 Jan 2000 00:00:00 GMT", "X-Md5": "0"}


def handler(seen):
    echo = repr([each for each in seen.headers.lines if each[0] != "Via"]).encode()
    vary = {"Vary": "Accept-Encoding"} if seen.target == "/vary" else {}
    cc = "private" if seen.target == "/private" else "max-age=60"
    return Reply(echo + bytes(40_000 * (seen.target == "/big")), cc, VALIDATORS | vary)


@pytest.mark.parametrize("seed", range(4))
async def test_streams_split_anywhere_get_the_same_responses_and_counters(
    start_proxy, origin, seed
):
    origin.handler = handler

    async def transcript(has_fast_path):
        proxy = await start_proxy(
            cache={"cost": "bytes"}, trusted_proxies=["127.0.0.1"] * (seed % 2)
        )
        random, heard = Random(seed), []
        proxy.service.runner.server.has_fast_path = has_fast_path
        for _ in range(40):
            client = await proxy.connect()
            stream = [generate(random, 0.08, intact=32) for _ in range(6)]
            for data in stream if random.random() < 0.5 else [b"".join(stream)]:
                cuts = sorted(random.sample(range(len(data)), random.randrange(3)))
                for start, stop in zip([0, *cuts], [*cuts, None], strict=True):
                    if not client.writer.is_closing():
                        client.send(data[start:stop])
                    await asyncio.sleep(0)
            client.send(b"GET /a HTTP/1.1\r\nHost: site.test\r\nConnection: close\r\n\r\n")
            heard.append(await client.reader.read())
        counts = proxy.engine.counters
        hits = {key: entry.hits for key, entry in proxy.engine.memory.store.items()}
        totals = counts.read_requests, counts.read_bytes, sum(counts.request_durations.counts)
        return heard, counts.requests, counts.bytes, totals, hits, counts.saved_cost

    with_it = await transcript(True)
    assert with_it == await transcript(False)
    assert with_it[1]["hit"] > 40


async def test_a_client_that_pipelines_hits_and_reads_nothing_is_held_back(proxy, origin):
    origin.reply(bytes(100_000), "max-age=60")
    await proxy.get()
    client = await proxy.connect(small_window=True)
    for _ in range(400):
        client.send(b"GET / HTTP/1.1\r\nHost: site.test\r\n\r\n")
        await asyncio.sleep(0)
    assert proxy.engine.counters.requests["hit"] < 150
    for _ in range(400):
        assert len((await client.read()).body) == 100_000


@pytest.mark.parametrize("event", ["on_deadline", "eof_received"])
async def test_a_request_that_awaits_its_turn_is_answered_before_a_later_event(proxy, event):
    await proxy.get(headers={"Host": "site.test", "Connection": "close"})
    connections = proxy.service.runner.server.connections
    await until(lambda: not connections)
    client = await proxy.connect()
    await until(lambda: connections)
    [connection] = connections
    connection.data_received(b"GET / HTTP/1.1\r\nHost: site.test\r\n\r\n")
    getattr(connection, event)()
    assert proxy.engine.counters.requests["hit"] == 1
    assert (await client.read()).is_hit


async def test_reloaded_limits_reach_an_open_connection(start_proxy):
    proxy = await start_proxy(limits={"header_count": 5})
    client = await proxy.raw(b"HEAD / HTTP/1.1\r\nHost: a\r\n\r\n")
    await client.reader.readuntil(b"\r\n\r\n")
    await proxy.reload(limits={"header_count": 50})
    client.send(b"HEAD / HTTP/1.1\r\nHost: a\r\n" + b"A: 1\r\n" * 10 + b"\r\n")
    assert b" 200 " in await client.reader.readline()


@pytest.mark.parametrize("taken", [None, 0, 1, 40, 5000, 990_000, 10**7])
@pytest.mark.parametrize("ending", [b"", b"Connection: close\r\n"])
async def test_a_large_hit_is_whole_however_much_the_kernel_takes_at_first(
    proxy, origin, monkeypatch, taken, ending
):
    body, offers = Random(0).randbytes(10**6), []
    origin.reply(body, "max-age=60")
    await proxy.get()

    def writev(descriptor, pieces):
        offers.append(descriptor)
        if taken is None:
            raise BlockingIOError
        return os.write(descriptor, b"".join(pieces)[:taken])

    monkeypatch.setattr(os, "writev", writev)
    client, count = await proxy.connect(), 1 if ending else 3
    for _ in range(count):
        client.send(b"GET / HTTP/1.1\r\nHost: site.test\r\n%b\r\n" % ending)
        response = await client.read()
        assert response.is_hit
        assert response.body == body
    assert not ending or await client.reader.read() == b""
    await until(lambda: proxy.engine.counters.requests["hit"] == count)
    assert len(offers) == count * ("uvloop" in type(asyncio.get_running_loop()).__module__)
    assert proxy.engine.counters.bytes["hit"] == count * len(body)
    assert not proxy.engine.memory.budget.pins


@pytest.mark.parametrize("size", [10, 20_000, 200_000])
@pytest.mark.parametrize("then", ["waits", "half-closes", "closes"])
async def test_a_hit_does_not_overtake_a_miss_that_is_about_to_be_written(
    proxy, origin, monkeypatch, size, then
):
    origin.handler = lambda seen: Reply(bytes(size) if seen.target == "/" else "miss", "max-age=60")
    client = await proxy.connect()
    # Requests that come alone are soon answered without waiting for a batch.
    for _ in range(12):
        client.send(request_bytes("GET", "/"))
        await client.read()
    add = WriteBatch.add

    def add_as_the_next_arrives(batch, channel, data):
        add(batch, channel, data)
        if data.endswith(b"miss"):
            client.send(
                request_bytes("GET", "/", {"Connection": "close"} if then == "closes" else {})
            )
            if then == "half-closes":
                with client.writer.get_extra_info("socket").dup() as sock:
                    sock.shutdown(socket.SHUT_WR)

    monkeypatch.setattr(WriteBatch, "add", add_as_the_next_arrives)
    client.send(request_bytes("GET", "/miss"))
    assert (await client.read()).body == b"miss"
    assert (await client.read()).body == bytes(size)


@pytest.mark.parametrize("also", [{}, {"Range": "bytes=0-1"}])
@pytest.mark.parametrize("coding", ["gzip", "identity"])
async def test_a_304_for_compressed_text_is_the_same(start_proxy, origin, also, coding):
    proxy = await start_proxy({"compress": True})
    origin.reply("text " * 1000, "max-age=60", VALIDATORS | {"Content-Type": "text/plain"})
    asked = {"Accept-Encoding": coding, "If-Modified-Since": VALIDATORS["Last-Modified"], **also}
    await proxy.get()
    with_it = await proxy.get("/", asked)
    proxy.service.runner.server.has_fast_path = False
    without = await proxy.get("/", asked)
    assert (with_it.status, with_it.headers.lines) == (304, without.headers.lines)
