"""`--workers 2`, as processes."""

import json
import os
import signal
import time
from pathlib import Path

import pytest

from tests.cache.test_collapsing import pieces
from tests.cache.test_ranges import BODY, ranged
from tests.support.origin import Reply
from tests.support.programs import curl, is_listening, keepworth, require, run, serving, wait_for
from tests.support.proxy import parse_metrics

pytestmark = pytest.mark.skipif(not Path("/proc").exists(), reason="it finds the workers in /proc")


def workers_of(proxy):
    return [
        int(pid)
        for path in Path(f"/proc/{proxy.pid}/task").glob("*/children")
        for pid in path.read_text().split()
    ]


def everywhere(url):
    """Enough connections to reach both workers."""
    return curl("-i", "-H", "Connection: close", *[url] * 30)


def metrics(proxy):
    return parse_metrics(curl(f"{proxy.admin}/metrics"))


@pytest.fixture
def config(nginx, tmp_path):
    path = tmp_path / "k.yaml"
    path.write_text(
        f"origin: {nginx}\nworkers: 2\npurge_clients: 127.0.0.1\ncache:\n  memory: 8MiB\n"
    )
    return path


def test_they_add_up_and_purges_and_reloads_reach_them_all(config, site, tmp_path):
    with serving(tmp_path / "log", "-c", config) as proxy:
        url = f"{proxy.url}/app.js"
        assert everywhere(url).count("uri-miss") == 1
        found = metrics(proxy)
        names = (
            "workers",
            "requests_total:hit",
            "hit_ratio",
            "cache_capacity_bytes",
            "request_duration_seconds_count",
        )
        assert [found[name] for name in names] == [2, 29, 29 / 30, 8 * 2**20, 30]
        assert (
            run(
                require("promtool"), "check", "metrics", input=curl(f"{proxy.admin}/metrics")
            ).returncode
            == 0
        )
        assert keepworth("explain", url, "--admin", proxy.admin).stdout.startswith("cached")
        assert keepworth("purge", url, "--admin", proxy.admin).stdout == "purged 1\n"
        assert everywhere(url).count("uri-miss") == 1
        assert json.loads(curl("-X", "PURGE", url)) == {"purged": 1}

        config.write_text(config.read_text() + "  policy: lru\nroutes: [{bypass: true}]")
        assert json.loads(curl("-X", "POST", f"{proxy.admin}/reload"))["needs_restart"] == []
        assert everywhere(url).count("fwd=bypass") == 30
        assert (
            "already in use"
            in keepworth("serve", "-c", config, "--listen", proxy.url, "--admin", "off").stderr
        )
        pids = workers_of(proxy)
    assert (proxy.returncode, "Traceback" in proxy.log.read_text()) == (0, False)
    assert not [pid for pid in pids if Path(f"/proc/{pid}").exists()]


async def test_an_invalidation_has_reached_them_all_when_it_is_answered(
    start_proxy, origin, tmp_path
):
    proxy = await start_proxy(workers=2, cache={"disk": {"path": str(tmp_path)}})
    version = 0
    origin.handler = lambda seen: Reply(str(version), "max-age=60")
    for version in range(8):
        await proxy.request("POST", body=b"x")
        assert {(await proxy.get()).text for _ in range(10)} == {str(version)}
    assert (await proxy.metrics())["disk_capacity_bytes"] == 10 * 2**30


def test_one_that_dies_is_replaced_and_finds_the_disk_warm(config, tmp_path):
    config.write_text(config.read_text() + f"  disk: {{path: {tmp_path}/disk}}\n")
    with serving(tmp_path / "log", "-c", config) as proxy:
        everywhere(proxy.url)
        wait_for(lambda: metrics(proxy)["disk_bytes"])
        time.sleep(1)
        for pid in workers_of(proxy):
            os.kill(pid, signal.SIGKILL)
        after = everywhere(proxy.url)
        assert (after.count("keepworth; hit"), after.count("detail=disk")) == (30, 1)
        found = metrics(proxy)
        assert (found["worker_restarts_total"], found["read_requests_total"]) == (2, 60)

        proxy.kill()
        wait_for(lambda: not is_listening(int(proxy.url.rpartition(":")[2])))


def test_a_workers_bad_setting_is_named(config, tmp_path):
    result = keepworth(
        "serve",
        "-c",
        config,
        "--listen",
        "0",
        "--admin",
        "off",
        "--access-log",
        tmp_path / "no/log",
    )
    assert (result.returncode, result.stderr.count("\n"), "access_log" in result.stderr) == (
        2,
        1,
        True,
    )


@pytest.mark.parametrize("has_disk", [False, True])
async def test_a_change_that_one_sees_removes_the_old_parts_from_all(
    start_proxy, origin, tmp_path, has_disk
):
    proxy = await start_proxy(
        workers=2, cache={"disk": {"path": str(tmp_path)}} if has_disk else {}
    )
    # Each request goes to either worker, so over the rounds they come in every order.
    for number in range(24):
        origin.handler = ranged()
        await proxy.get(f"/{number}", {"Range": "bytes=0-9"})
        origin.handler = ranged(BODY[::-1], '"v2"')
        await proxy.get(f"/{number}", {"Range": "bytes=500-509"})
        assert (await proxy.get(f"/{number}", {"Range": "bytes=0-9"})).body == BODY[::-1][:10]


async def test_so_does_a_head_or_a_body_of_unknown_length(start_proxy, origin):
    proxy, new = await start_proxy(workers=2), bytes(2**20)
    for number in range(32):
        origin.handler = ranged()
        await proxy.get(f"/{number}", {"Range": "bytes=500-509"})
        body = new if number % 2 else pieces(new)
        origin.reply(body, "max-age=60", {"ETag": '"v2"'})
        await proxy.request("HEAD" if number % 2 else "GET", f"/{number}")
        origin.handler = ranged(new, '"v2"')
        assert (await proxy.get(f"/{number}", {"Range": "bytes=500-509"})).body == bytes(10)
