"""Workers, as processes, behave as one cache. Each new connection goes to any of them."""

import asyncio
import os
import signal
from random import Random

import pytest

from tests.cache.test_collapsing import pieces
from tests.cache.test_prefetch import SETTINGS as PREFETCH
from tests.cache.test_prefetch import objects, site
from tests.support.client import CutShort, request_bytes
from tests.support.origin import Hangup, Reply
from tests.support.proxy import until

LARGE = Random(0).randbytes(3_000_000)


async def everywhere(proxy, target="/", headers=None, times=16):
    return [await proxy.get(target, headers) for _ in range(times)]


async def bodies(proxy, *arguments):
    return {each.text for each in await everywhere(proxy, *arguments)}


async def client_of_each(proxy):
    """The connections to the worker that owns `/`, and to the other, and that owner's id."""
    slots, found = proxy.service.runner._slots, {}

    async def counts(name):
        return [(await each.link.call("snapshot")).counts.one(name) for each in slots]

    while len(found) < 2:
        before, client = await counts("worker_relayed_requests"), await proxy.connect()
        client.send(request_bytes("GET", "/", {"Cache-Control": "only-if-cached"}))
        await client.read()
        after = await counts("worker_relayed_requests")
        found[after != before] = client
        if after != before:
            owner = slots[after[0] != before[0]].process.pid
    return found[False], found[True], owner


async def test_a_crowd_makes_one_fetch_for_each_key(start_proxy, origin):
    proxy = await start_proxy(workers=3, route={"cache_post": True})
    origin.handler = lambda seen: Reply(
        LARGE if "large" in seen.target else seen.body, "max-age=60"
    )
    origin.gate.clear()
    asked = [("GET", "/large", None), ("GET", "/", None), ("POST", "/", b"a"), ("POST", "/", b"b")]
    crowd = asyncio.gather(*(proxy.request(m, url, body=body) for m, url, body in asked * 12))
    await until(lambda: origin.count == 4)
    await asyncio.sleep(0.2)
    origin.gate.set()
    assert [each.body for each in await crowd] == [LARGE, b"", b"a", b"b"] * 12
    found = await proxy.metrics()
    assert (origin.count, found["requests_total:miss"], found["read_requests_total"]) == (4, 4, 48)
    assert found["cache_objects"] == 4


async def test_a_hot_entry_is_copied_and_every_change_reaches_the_copies(start_proxy, origin):
    proxy = await start_proxy(workers=2)
    origin.numbered("max-age=60", {"Surrogate-Key": "t"})
    assert await bodies(proxy) == {"body 1"}
    before = await proxy.metrics()
    assert await bodies(proxy) == {"body 1"}
    after = await proxy.metrics()
    assert after["worker_relayed_requests_total"] == before["worker_relayed_requests_total"]
    assert after["worker_copy_bytes"] > 0
    for change in (
        lambda: proxy.purge(url="http://site.test/"),
        lambda: proxy.purge(tag="t"),
        lambda: proxy.purge(prefix="/", soft=True),
        lambda: proxy.request("DELETE"),
        lambda: proxy.get("/", {"Cache-Control": "no-cache"}),
        lambda: proxy.reload(routes=[{"request_headers": {"set": {"X-Tenant": "b"}}}]),
    ):
        old = origin.count
        await change()
        assert await bodies(proxy) == {f"body {origin.count}"} != {f"body {old}"}


async def test_a_copy_answers_only_whom_the_entry_would(start_proxy, origin):
    proxy = await start_proxy(workers=2, route={"default_ttl": 60})

    def answer(seen):
        who = seen.headers.get("X-Kind", "") + seen.headers.get("Cookie", "")
        return Reply(who, None, {"Vary": "X-Kind"} if seen.target == "/varied" else {})

    origin.handler = answer
    for _ in range(2):
        for kind in ("", "a", "b"):
            assert await bodies(proxy, "/varied", {"X-Kind": kind} if kind else None) == {kind}
    assert origin.count == 3
    for cookie in ("", "user=ann", "", "user=bob"):
        assert await bodies(proxy, "/", {"Cookie": cookie} if cookie else None) == {cookie}


async def test_the_owner_hears_of_the_hits_on_a_copy(start_proxy, origin):
    proxy = await start_proxy(workers=2)
    _, other, _ = await client_of_each(proxy)
    for _ in range(50):
        other.send(request_bytes("GET", "/"))
        await other.read()
    await asyncio.sleep(1.1)
    [best] = (await proxy.admin("GET", "/stats")).json()["most_valuable"]
    assert best["hits"] == 49


async def test_what_is_never_stored_stays_with_its_worker_until_it_can_be(start_proxy, origin):
    proxy = await start_proxy(workers=2)
    origin.numbered("no-store")
    assert len(await bodies(proxy)) == 16
    found = await proxy.metrics()
    assert (found["worker_relayed_requests_total"], found["misses_total:no-store"]) == (1, 16)
    origin.numbered("max-age=60")
    await bodies(proxy)
    assert (len(await bodies(proxy)), origin.count <= 18) == (1, True)


async def test_streams_hints_trailers_and_failures_cross_between_workers(start_proxy, origin):
    proxy = await start_proxy(workers=2)
    _, other, _ = await client_of_each(proxy)
    origin.handler = lambda seen: (
        b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 500 Oh\r\nTrailer: X-Sum\r\n"
        b"Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\nX-Sum: 1\r\n\r\n"
    )
    other.send(request_bytes("GET", "/"))
    answer = await other.read()
    assert (answer.interim[0].status, answer.body, other.trailers) == (103, b"a", [("X-Sum", "1")])
    assert answer.headers["Trailer"] == "X-Sum"

    async def cut_short():
        yield LARGE
        raise Hangup

    origin.reply(cut_short(), "max-age=60")
    other.send(request_bytes("GET", "/"))
    with pytest.raises(CutShort):
        await other.read()


@pytest.mark.parametrize("has_begun", [False, True])
async def test_a_request_outlives_its_owner(start_proxy, origin, has_begun):
    proxy, rest = await start_proxy(workers=2), asyncio.Event()
    _, other, owner = await client_of_each(proxy)
    length = {"Content-Length": len(LARGE)}
    origin.handler = lambda seen: Reply(pieces(LARGE[:999], rest, LARGE[999:]), "max-age=9", length)
    (origin.gate.set if has_begun else origin.gate.clear)()
    other.send(request_bytes("GET", "/"))
    await until(lambda: origin.count)
    start = b""
    if has_begun:
        await other.read_head()
        start = await other.read_piece()
    os.kill(owner, signal.SIGKILL)
    rest.set()
    origin.gate.set()
    assert start + (await other.read_body() if has_begun else (await other.read()).body) == LARGE


async def test_a_dead_worker_costs_only_its_own_entries(start_proxy, origin):
    proxy = await start_proxy(workers=2)
    _, _, pid = await client_of_each(proxy)
    for number in [*range(40)] * 3:
        await proxy.get(f"/{number}")
    os.kill(pid, signal.SIGKILL)
    await until(lambda: proxy.service.runner._restarts)
    hits = [(await proxy.get(f"/{number}")).is_hit for number in range(40)]
    assert 10 < sum(hits) < 30
    assert (await proxy.metrics())["cache_objects"] == 40


async def test_the_keys_of_a_stuck_worker_are_passed_to_the_origin(start_proxy, origin):
    proxy = await start_proxy(workers=2)
    _, other, owner = await client_of_each(proxy)

    async def ask():
        other.send(request_bytes("GET", "/"))
        return await other.read()

    os.kill(owner, signal.SIGSTOP)
    try:
        assert [(await ask()).cache["detail"] for _ in range(2)] == ["not-owner"] * 2
    finally:
        os.kill(owner, signal.SIGCONT)
    await asyncio.sleep(0.3)
    assert [(await ask()).is_hit for _ in range(2)][-1]


async def test_a_download_through_another_worker_survives_a_stop(start_proxy, origin):
    proxy, rest = await start_proxy(workers=2), asyncio.Event()
    _, other, _ = await client_of_each(proxy)
    origin.reply(pieces(b"a", rest, LARGE), "max-age=60")
    other.send(request_bytes("GET", "/"))
    await other.read_head()
    stopping = asyncio.create_task(proxy.shut_down())
    await asyncio.sleep(0.5)
    rest.set()
    assert await other.read_body() == b"a" + LARGE
    other.close()
    await asyncio.wait_for(stopping, 5)


async def test_each_of_a_pages_objects_is_prefetched_by_its_owner(start_proxy, origin):
    origin.handler = site()
    proxy = await start_proxy(workers=3, cache=PREFETCH)
    await proxy.get("/page")
    await until(lambda: len(objects(origin)) == 3)
    for target in objects(origin):
        assert await bodies(proxy, target) == {target}
    found = await proxy.metrics()
    assert (len(objects(origin)), found["refreshes_total:prefetch:used"]) == (3, 3)
