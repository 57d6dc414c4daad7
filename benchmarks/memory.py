"""How far resident memory grows: python benchmarks/memory.py"""

import http.client
import resource
import socket
import threading
import time
from contextlib import ExitStack, contextmanager
from functools import cache
from random import Random

import rig
from load import drive
from rig import KIB, MIB

# Tiny objects take much longer to pass through, so their cache is smaller.
MEMORY, SMALL_MEMORY = 256 * MIB, 64 * MIB
TINY, LARGE, HUGE = 100, 8 * MIB, 2 * 10**9
MIXED = sorted({int(100 * 1.25**power) for power in range(48)})


@cache
def resident_when_empty() -> int:
    """With next to no `memory`, since the policy's history is allocated at the start."""
    with rig.proxy("keepworth", rig.free_port(), MIB) as server:
        time.sleep(0.5)
        return server.resident()


@contextmanager
def measuring(label: str, origin_port: int, connections: int = 0, memory: int = MEMORY):
    """Each connection is charged its share of the growth beyond what the cache then holds."""
    with rig.proxy("keepworth", origin_port, memory) as server, ExitStack() as sockets:
        before, at_start = resident_when_empty(), server.resident()
        yield server, sockets
        grown = server.resident("VmHWM") - before
        stored = server.stats()["cache_bytes"]
        beyond = grown - stored - (at_start - before)
        each = f"{beyond / connections / KIB:.0f} KiB" if connections else ""
        rig.row(
            label, f"{memory // MIB} MiB", f"{grown / MIB:.0f} MiB", f"{grown / memory:.2f}", each
        )


def pass_ten_times(server: rig.Server, paths: list[str], connections: int, memory: int) -> None:
    passed = 0
    while passed < 10 * memory:
        result = drive(server, paths, 3, connections)
        # An entry costs about this much besides its headers and body.
        passed += result["bytes"] + 1020 * result["requests"]


def hold(server: rig.Server, sockets: ExitStack, paths: list[str]) -> list[socket.socket]:
    """Clients that ask, and then read nothing."""
    clients = []
    for path in paths:
        client = sockets.enter_context(socket.socket())
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        client.connect(("127.0.0.1", server.port))
        client.sendall(f"GET {path} HTTP/1.1\r\nHost: site.test\r\n\r\n".encode())
        clients.append(client)
    time.sleep(5)
    return clients


def swallow(listener: socket.socket) -> None:
    with listener.accept()[0] as connection:
        left = HUGE
        while left > 0 and (data := connection.recv(MIB)):
            left -= len(data)
        connection.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")


def main() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    mixed = [
        f"/keep/{size}/NEW" for size in Random(0).choices(MIXED, [s**-0.5 for s in MIXED], k=20_000)
    ]
    large = [f"/keep/{LARGE}/NEW"]
    rig.heading("Memory", "Load", "`memory`", "Peak growth", "Ratio", "Per connection")
    with rig.origin(LARGE, HUGE, *MIXED) as origin:
        for label, paths, connections, memory in (
            ("Objects of 100 bytes", [f"/keep/{TINY}/NEW"], 32, SMALL_MEMORY),
            ("Objects of 8 MiB", large, 2, MEMORY),
            ("100 bytes to 3.6 MB", mixed, 32, MEMORY),
        ):
            with measuring(label, origin.port, memory=memory) as (server, _):
                pass_ten_times(server, paths, connections, memory)
        with measuring("200 misses of 8 MiB at once", origin.port, 200) as (server, _):
            pass_ten_times(server, large, 200, MEMORY)
        label = "A full cache, then 1,000 slow readers of 8 MiB"
        with measuring(label, origin.port, 1000) as (server, sockets):
            drive(server, large, 2, 2)
            hold(server, sockets, [f"/keep/{LARGE}/slow{n % 100}" for n in range(1000)])
        with measuring("10,000 idle connections", origin.port, 10_000) as (server, sockets):
            clients = hold(server, sockets, [f"/keep/{TINY}/idle"] * 10_000)
            assert all(each.recv(4096).startswith(b"HTTP/1.1 200") for each in clients)
        with measuring("A 2 GB download", origin.port) as (server, _):
            client = http.client.HTTPConnection("127.0.0.1", server.port)
            client.request("GET", f"/keep/{HUGE}/")
            response = client.getresponse()
            assert sum(map(len, iter(lambda: response.read(MIB), b""))) == HUGE
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=swallow, args=[listener], daemon=True).start()
        with measuring("A 2 GB upload", listener.getsockname()[1]) as (server, _):
            client = http.client.HTTPConnection("127.0.0.1", server.port)
            client.request("PUT", "/", [bytes(10**6)] * (HUGE // 10**6), {"Content-Length": HUGE})
            assert client.getresponse().status == 204


if __name__ == "__main__":
    main()
