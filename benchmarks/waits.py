"""The mean wait of clients behind each proxy, on a slow origin: python benchmarks/waits.py

Popularity is Zipf 0.8 over 20,000 objects. Sizes are log-normal around 15 kB. Unequal delays are
log-normal around 40 ms, with a tenth over 145 ms; uniform ones are all 60 ms.
"""

import asyncio
from collections import Counter
from contextlib import ExitStack
from math import log
from random import Random
from statistics import fmean
from time import perf_counter

import aiohttp
import rig
from aiohttp import web

from keepworth_simulator import workloads

OBJECTS, REQUESTS, CLIENTS, MEMORY = 20_000, 60_000, 32, 32 * rig.MIB
ENTRANTS = "keepworth", "nginx", "Varnish", "Squid, LRU", "Squid, GDSF"


async def measure(label: str, spread: float, median: float) -> None:
    random = Random(1)
    sizes = [min(int(random.lognormvariate(log(15_000), 1)), 2 * rig.MIB) for _ in range(OBJECTS)]
    delays = [min(random.lognormvariate(log(median), spread), 2) for _ in range(OBJECTS)]

    fetches = Counter()

    async def answer(request: web.BaseRequest) -> web.Response:
        key = int(request.path[1:])
        fetches[request.headers["X-Counted"]] += 1
        await asyncio.sleep(delays[key])
        return web.Response(body=bytes(sizes[key]), headers={"Cache-Control": "max-age=3600"})

    runner = web.ServerRunner(web.Server(answer, access_log=None))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    keys = enumerate(workloads.zipf(OBJECTS, 0.8, REQUESTS))
    waits = {name: [] for name in ENTRANTS}

    async def client(session: aiohttp.ClientSession, servers: dict) -> None:
        for number, key in keys:
            for name, server in servers.items():
                is_counted, began = number >= REQUESTS // 3, perf_counter()
                headers = {"X-Counted": name if is_counted else "no"}
                try:
                    async with session.get(f"{server.url}/{key}", headers=headers) as response:
                        assert len(await response.read()) == sizes[key], response.status
                except (AssertionError, aiohttp.ClientError) as error:
                    error.add_note(f"through {name}, at request {number}")
                    raise
                if is_counted:
                    waits[name].append(perf_counter() - began)

    with ExitStack() as stack:
        servers = {
            name: stack.enter_context(rig.proxy(name, runner.addresses[0][1], MEMORY))
            for name in waits
        }
        async with aiohttp.ClientSession() as session:
            await asyncio.gather(*(client(session, servers) for _ in range(CLIENTS)))
    await runner.cleanup()
    own, *others = map(fmean, waits.values())
    cells = [
        f"{fmean(each) * 1000:.1f} ms ({1 - fetches[name] / len(each):.0%})"
        for name, each in waits.items()
    ]
    rig.row(label, *cells, *(f"{own / best - 1:+.0%}" for best in (min(others[:-1]), others[-1])))


if __name__ == "__main__":
    rig.heading(
        "Mean wait (hit ratio)", "Delays", *ENTRANTS, "Against the best LRU", "Against GDSF"
    )
    asyncio.run(measure("Unequal", 1, 0.04))
    asyncio.run(measure("Uniform", 0, 0.06))
