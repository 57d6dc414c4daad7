"""Messages between two workers, over a socket pair that only they hold."""

import asyncio
import pickle
import socket
from contextlib import suppress
from typing import Any, cast

_BUFFER_BYTES = 2**20


class Wire(asyncio.Protocol):
    """`send("name", ...)` calls the other side's `on_name`. Messages arrive in order, and those of
    one turn of the loop share a system call."""

    def __init__(self, sock: socket.socket) -> None:
        self.loop = asyncio.get_running_loop()
        self.is_closed = False
        self.has_heard = False
        self._transport: asyncio.Transport | None = None
        self._unsent: list[tuple[Any, ...]] = []
        self._received = bytearray()
        self._handlers = {name[3:]: name for name in dir(type(self)) if name.startswith("on_")}
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        self._opening = self.loop.create_task(self.loop.connect_accepted_socket(lambda: self, sock))

    def send(self, *message: Any) -> None:
        if not self._unsent:
            self.loop.call_soon(self.flush)
        self._unsent.append(message)

    def flush(self) -> None:
        if self._transport is not None and self._unsent:
            data, self._unsent = pickle.dumps(self._unsent), []
            if not self._transport.is_closing():
                self._transport.writelines((len(data).to_bytes(4), data))

    def close(self) -> None:
        """Once what has been sent is on its way."""
        self.flush()
        self.is_closed = True
        if self._transport is not None:
            self._transport.close()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast("asyncio.Transport", transport)
        (self.close if self.is_closed else self.flush)()

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_closed = True

    def data_received(self, data: bytes) -> None:
        received, self.has_heard = self._received, True
        received += data
        while len(received) >= (end := 4 + int.from_bytes(received[:4])):
            messages = pickle.loads(memoryview(received)[4:end])
            del received[:end]
            for name, *arguments in messages:
                getattr(self, self._handlers[name])(*arguments)
