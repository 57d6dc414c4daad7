"""A client that sends exactly what it is told to, and reads with h11."""

import asyncio
import json
import socket
from dataclasses import dataclass, field

import h11
import http_sf

from tests.support.origin import Fields, pairs


class CutShort(Exception):
    """The connection ended before the response did. `body` is as much as had come."""

    body = b""


@dataclass
class Answer:
    status: int
    headers: Fields
    interim: list = field(default_factory=list)
    body: bytes = b""

    @property
    def text(self):
        return self.body.decode()

    def json(self):
        return json.loads(self.body)

    @property
    def cache(self):
        """The parameters of keepworth's member of Cache-Status."""
        name, parameters = http_sf.parse(self.headers["Cache-Status"].encode(), tltype="list")[-1]
        assert name == "keepworth"
        return {
            key: value if isinstance(value, int) else str(value)
            for key, value in parameters.items()
        }

    @property
    def is_hit(self):
        return self.cache.get("hit", False)


def request_bytes(method, target, headers=None, body=None, host="site.test"):
    lines = pairs(headers)
    if not any(name.lower() == "host" for name, _ in lines):
        lines.insert(0, ("Host", host))
    if body is not None:
        lines.append(("Content-Length", len(body)))
    text = "".join(f"{name}: {value}\r\n" for name, value in lines)
    return f"{method} {target} HTTP/1.1\r\n{text}\r\n".encode("latin-1") + (body or b"")


class Client:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer
        self._unread = b""

    @classmethod
    async def connect(cls, address, small_window=False, **options):
        if address.path:
            return cls(*await asyncio.open_unix_connection(address.path))
        client = cls(*await asyncio.open_connection(address.host, address.port, **options))
        if small_window:
            sock = client.writer.get_extra_info("socket")
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
        return client

    def send(self, data):
        self.writer.write(data)

    def close(self):
        self.writer.transport.abort()

    async def read_head(self, method="GET"):
        self._parser = h11.Connection(h11.CLIENT, max_incomplete_event_size=2**20)
        self._parser.send(h11.Request(method=method, target="/", headers=[("Host", "x")]))
        self._parser.send(h11.EndOfMessage())
        if self._unread:
            self._parser.receive_data(self._unread)
        interim = []
        while isinstance(event := await self._event(), h11.InformationalResponse):
            interim.append(Answer(event.status_code, Fields(event.headers.raw_items())))
        return Answer(event.status_code, Fields(event.headers.raw_items()), interim)

    async def read_piece(self):
        event = await self._event()
        if isinstance(event, h11.Data):
            return bytes(event.data)
        self._unread = self._parser.trailing_data[0]
        self.trailers = Fields(event.headers.raw_items()).lines
        return b""

    async def read_body(self):
        pieces = []
        try:
            while piece := await self.read_piece():
                pieces.append(piece)
        except CutShort as error:
            error.body = b"".join(pieces)
            raise
        return b"".join(pieces)

    async def read(self, method="GET"):
        answer = await self.read_head(method)
        answer.body = await self.read_body()
        return answer

    async def is_closed(self):
        """Waits for the other side to close, with nothing more said."""
        try:
            return not self._unread and await asyncio.wait_for(self.reader.read(1), 5) == b""
        except ConnectionError:
            return True

    async def _event(self):
        data = None
        try:
            while (event := self._parser.next_event()) is h11.NEED_DATA:
                async with asyncio.timeout(15):
                    data = await self.reader.read(2**16)
                self._parser.receive_data(data)
        except ConnectionError as error:
            raise CutShort from error
        except h11.RemoteProtocolError as error:
            if data == b"":
                raise CutShort from error
            raise
        return event
