"""What the shadows and the advisor add to a request: python benchmarks/instructions.py

A few percent is lost in the noise of timing, so this counts instructions with valgrind. It leaves
out the kernel's, which are the same either way, and so overstates the share.
"""

import re
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import count, cycle, islice

import rig
from load import browser_headers
from speed import WORKLOADS

CONNECTIONS, WARM_UP, COUNTED = 32, 12_800, 9600


def instructions(title: str, origin: rig.Server, **settings: str) -> float:
    paths, memory = WORKLOADS[title][:2]
    requests = (
        f"GET {path.replace('NEW', str(number))} HTTP/1.1\r\nHost: site.test\r\n{head}"
        for number, path, head in zip(count(), cycle(paths), cycle(browser_headers()))
    )
    with ExitStack() as stack:
        folder = stack.enter_context(rig.scratch())
        wrapper = [rig.program("valgrind"), "--tool=callgrind", "--instr-atstart=no"]
        wrapper += [f"--callgrind-out-file={folder}/counts"]
        server = stack.enter_context(
            rig.proxy(
                "keepworth",
                origin.port,
                memory,
                cores={rig.PROXY_CORE, rig.OTHER_CORE},
                wrapper=wrapper,
                **settings,
            )
        )
        address = "127.0.0.1", server.port
        clients = [
            stack.enter_context(socket.create_connection(address)) for _ in range(CONNECTIONS)
        ]
        readers = [stack.enter_context(each.makefile("rb")) for each in clients]

        def send(total: int) -> None:
            for _ in range(total // CONNECTIONS):
                for client, request in zip(clients, islice(requests, CONNECTIONS), strict=True):
                    client.sendall(request.replace("|", "\r\n").encode())
                for reader in readers:
                    head = b"".join(iter(reader.readline, b"\r\n"))
                    assert head.startswith(b"HTTP/1.1 200"), head
                    reader.read(int(re.search(rb"Content-Length: (\d+)", head)[1]))

        def control(option: str) -> None:
            command = ["callgrind_control", option, str(server.pid)]
            subprocess.run(command, check=True, capture_output=True)

        send(WARM_UP)
        control("--instr=on")
        send(COUNTED)
        control("--dump")
        return int(re.search(r"totals: (\d+)", (folder / "counts.1").read_text())[1]) / COUNTED


if __name__ == "__main__":
    rig.heading("Instructions a request", "Workload", "All on", "Shadows add", "Advisor adds")
    choices = {}, {"cache_shadows": "off"}, {"admin_advice": "off"}
    with rig.origin(rig.KIB, 10 * rig.KIB) as started, ThreadPoolExecutor(2) as pool:
        for workload in ("1 KiB hit", "Zipf mix", "10 KiB miss"):
            runs = [pool.submit(instructions, workload, started, **each) for each in choices]
            on, *others = (each.result() for each in runs)
            rig.row(workload, f"{on:,.0f}", *(f"{on / off - 1:.1%}" for off in others))
