"""Accepts connections that may begin with a PROXY header, which comes before any TLS."""

import asyncio
import logging
import socket
from functools import partial
from typing import Any

from keepworth.downstream.connection import Connection
from keepworth.downstream.proxy_header import ProxyHeader, read_header
from keepworth.downstream.server import Server
from keepworth.downstream.trust import client_at, is_among

log = logging.getLogger("keepworth")

_ACCEPTS_PER_TURN, _PEEK_BYTES = 64, 4096
_WARNING_SECONDS = 10


class ProxyListener:
    """The peer's address alone decides: a trusted one must send a header, and no other can."""

    def __init__(self, server: Server, sock: socket.socket, tls: dict[str, Any]) -> None:
        self._server, self._socket, self._tls = server, sock, tls
        self._loop = asyncio.get_running_loop()
        self._arriving: set[asyncio.Task[None]] = set()
        self._quiet_until = 0.0
        sock.setblocking(False)
        self._listen()

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()
        for task in self._arriving:
            task.cancel()

    def _listen(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.add_reader(self._socket.fileno(), self._accept)

    def _accept(self) -> None:
        for _ in range(_ACCEPTS_PER_TURN):
            try:
                sock, peer = self._socket.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError as error:
                # Out of descriptors, the socket would stay ready and spin the loop.
                self._warn("a connection cannot be accepted: %s", error.strerror)
                self._loop.remove_reader(self._socket.fileno())
                self._loop.call_later(0.1, self._listen)
                return
            if len(self._arriving) >= self._server.config.limits.connections:
                sock.close()
                continue
            self._arriving.add(task := self._loop.create_task(self._take(sock, client_at(peer))))
            task.add_done_callback(self._arriving.discard)

    async def _take(self, sock: socket.socket, peer: str) -> None:
        config, header = self._server.config, None
        with sock:
            sock.setblocking(False)
            try:
                if is_among(peer, config.trusted_proxies):
                    async with asyncio.timeout(config.timeouts.request):
                        header = await self._read_header(sock)
                await self._loop.connect_accepted_socket(
                    partial(Connection, self._server, header),
                    socket.socket(fileno=sock.detach()),
                    **self._tls,
                )
            except ValueError as error:
                self._warn("%s is in trusted_proxies, but %s; see proxy_protocol", peer, error)
            except OSError:
                pass  # It left, or failed its handshake.

    async def _read_header(self, sock: socket.socket) -> ProxyHeader:
        """What follows the header is left in the socket."""
        taken = b""
        while True:
            try:
                seen = sock.recv(_PEEK_BYTES, socket.MSG_PEEK)
            except BlockingIOError:
                await self._readable(sock)
                continue
            if not seen:
                raise ConnectionResetError
            if header := read_header(taken + seen):
                sock.recv(header.length - len(taken))
                return header
            taken += sock.recv(len(seen))

    async def _readable(self, sock: socket.socket) -> None:
        self._loop.add_reader(sock.fileno(), (ready := asyncio.Event()).set)
        try:
            await ready.wait()
        finally:
            self._loop.remove_reader(sock.fileno())

    def _warn(self, message: str, *arguments: object) -> None:
        if self._loop.time() >= self._quiet_until:
            self._quiet_until = self._loop.time() + _WARNING_SECONDS
            log.warning(message, *arguments)
