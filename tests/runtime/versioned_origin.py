"""An origin to be killed: python versioned_origin.py PORT FOLDER

Byte N of FOLDER/versions is the version of /KIND/N. Each POST is recorded in FOLDER/posts.
"""

import asyncio
import sys
from contextlib import suppress
from pathlib import Path
from random import random

SIZES = 100, 3000, 40_000, 400_000


def body_of(path, version):
    line = f"{path} {version}\n".encode()
    return line * (SIZES[int(path.rpartition("/")[2]) % len(SIZES)] // len(line))


def version_of(path):
    return versions.read_bytes()[int(path.rpartition("/")[2])]


async def converse(reader, writer):
    with suppress(OSError, asyncio.IncompleteReadError):
        while True:
            method, path, _ = (await reader.readuntil(b"\r\n\r\n")).decode().split(" ", 2)
            if method == "POST":
                posts.write(await reader.readline())
            version = version_of(path)
            body, life = body_of(path, version), "max-age=2" if "keep" in path else "no-store"
            await asyncio.sleep(random() / 100)
            head = (
                f"HTTP/1.1 200 OK\r\nCache-Control: {life}\r\nContent-Length: {len(body)}\r\n\r\n"
            )
            writer.write(head.encode() + body[:50])
            # So that some kills come in the middle of a body.
            await asyncio.sleep(random() / 200)
            writer.write(body[50:])
            await writer.drain()


async def main():
    server = await asyncio.start_server(converse, "127.0.0.1", int(sys.argv[1]), backlog=1024)
    await server.serve_forever()


if __name__ == "__main__":
    versions = Path(sys.argv[2], "versions")
    with Path(sys.argv[2], "posts").open("ab", buffering=0) as posts:
        asyncio.run(main())
