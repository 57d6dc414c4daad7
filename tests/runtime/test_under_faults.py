"""Origins and workers are killed, and the proxy is reloaded, while clients check every answer.

FAULT_ROUNDS makes it longer, and `-s` shows the counts.
"""

import asyncio
import os
import signal
import sys
from collections import Counter
from itertools import count
from pathlib import Path
from random import Random
from time import monotonic

import pytest

from keepworth.config.values import parse_address
from tests.runtime import versioned_origin
from tests.runtime.test_workers import workers_of
from tests.support.client import Client, CutShort, request_bytes
from tests.support.programs import free_port, is_listening, serving
from tests.support.proxy import until

pytestmark = pytest.mark.skipif(not Path("/proc").exists(), reason="it finds the workers in /proc")
ROUNDS = int(os.environ.get("FAULT_ROUNDS", "1"))
KEYS, CLIENTS, PAUSE = 300, 24, 1.2


def version_in(body):
    return int(body.split(b"\n", 1)[0].split()[1])


class Traffic:
    def __init__(self, address, folder):
        self.address, self.versions = address, folder / "versions"
        self.counts, self.wrong, self.is_running = Counter(), [], True
        # The oldest version that each key may have, since a purge of it has been answered.
        self.least = [0] * KEYS
        self.worker_killed = self.origin_killed = 0.0
        self._posts = count()

    async def browse(self, random):
        client = None
        while self.is_running:
            key, kind = (
                int(KEYS * random.random() ** 3),
                random.choice(["keep"] * 8 + ["pass", "post"]),
            )
            if client is None:
                connected, client = monotonic(), await Client.connect(self.address)
            least, path, began = self.least[key], f"/{kind}/{key}", monotonic()
            post = b"%d\n" % next(self._posts) if kind == "post" else None
            client.send(request_bytes("POST" if post else "GET", path, body=post))
            try:
                answer = await client.read()
            except CutShort as error:
                # A process takes a moment to die.
                if connected < self.worker_killed + 0.3:
                    self.counts["lost with their worker"] += 1
                elif post and began < self.origin_killed + 0.3:
                    self.counts["post origin-closed"] += 1
                elif error.body and version_in(error.body) < self.versions.read_bytes()[key]:
                    self.counts["changed before it could be resumed"] += 1
                else:
                    self.counts["cut short"] += 1
                client.close()
                client = None
                continue
            if answer.status != 200:
                self.counts[f"{kind} {answer.cache.get('detail')}"] += 1
                continue
            version = version_in(answer.body)
            self.counts["checked"] += 1
            if answer.body != versioned_origin.body_of(path, version) or version < least:
                self.wrong.append((path, version, least))
        if client is not None:
            client.close()

    async def publish(self, admin, random):
        while self.is_running:
            key = int(KEYS * random.random() ** 3)
            with self.versions.open("r+b") as file:
                file.seek(key)
                file.write(bytes([version := min(self.least[key] + 1, 255)]))
            client, order = await Client.connect(admin), b'{"url": "/keep/%d"}' % key
            headers = {"Content-Type": "application/json"}
            client.send(request_bytes("POST", "/purge", headers, order, "localhost"))
            if (await client.read()).status == 200:
                self.least[key] = version
                self.counts["purges"] += 1
            client.close()
            await asyncio.sleep(0.05)


@pytest.mark.timeout(60 + 30 * ROUNDS)
@pytest.mark.parametrize(("origins", "workers"), [(2, 3), (1, 1)])
async def test_no_body_is_wrong_and_what_can_be_retried_succeeds(tmp_path, origins, workers):
    (tmp_path / "versions").write_bytes(bytes(KEYS))
    ports, running, random = [free_port() for _ in range(origins)], {}, Random(0)

    async def start_origin(port):
        command = sys.executable, versioned_origin.__file__, str(port), tmp_path
        running[port] = await asyncio.create_subprocess_exec(*command)
        await until(lambda: is_listening(port), 20)

    route = "{retry_for: 10s}" if origins == 1 else "{health: {path: /pass/0, every: 200ms}}"
    config = tmp_path / "k.yaml"
    config.write_text(
        f"origin: {[f'127.0.0.1:{port}' for port in ports]}\nworkers: {workers}\naccess_log: off\n"
        f"routes: [{route}]\ncache: {{memory: 24MiB, disk: {{path: {tmp_path}/disk}}}}\n"
    )
    try:
        await asyncio.gather(*map(start_origin, ports))
        with serving(tmp_path / "log", "-c", config) as proxy:
            traffic = Traffic(parse_address(proxy.url), tmp_path)
            work = [traffic.browse(Random(number)) for number in range(CLIENTS)]
            clients = asyncio.gather(*work, traffic.publish(parse_address(proxy.admin), Random(0)))
            for _ in range(ROUNDS):
                for port in ports:
                    await asyncio.sleep(PAUSE)
                    traffic.origin_killed = monotonic()
                    running[port].kill()
                    await running[port].wait()
                    await asyncio.sleep(0.3)
                    proxy.send_signal(signal.SIGHUP)
                    await start_origin(port)
                await asyncio.sleep(PAUSE)
                if workers > 1:
                    traffic.worker_killed = monotonic()
                    os.kill(random.choice(workers_of(proxy)), signal.SIGKILL)
                    await asyncio.sleep(PAUSE)
            traffic.is_running = False
            await clients
    finally:
        for each in running.values():
            each.kill()
            await each.wait()
    counts, posts = traffic.counts, (tmp_path / "posts").read_text().split()
    print(dict(counts))
    assert (traffic.wrong, len(posts) - len(set(posts))) == ([], 0)
    assert counts["checked"] > 200 * ROUNDS
    # A POST that its origin may have seen cannot be sent again.
    lost = "post origin-closed", "lost with their worker", "changed before it could be resumed"
    assert set(counts) <= {"checked", "purges", *lost}
    assert (proxy.returncode, "Traceback" in proxy.log.read_text()) == (0, False)
