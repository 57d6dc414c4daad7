"""Frames responses on a client's connection."""

import asyncio
import os

from keepworth.downstream.parsing import Head
from keepworth.downstream.turns import SMALL_BODY
from keepworth.downstream.upload import Upload
from keepworth.downstream.writing import CLOSE, head_of, interim_head, last_chunk
from keepworth.model.messages import (
    OriginResponse,
    Request,
    Response,
)
from keepworth.net.channel import Channel
from keepworth.rules.edits import Edits
from keepworth.storage.budget import BodyReader

_VIEW_BYTES = 2**20
# By default, Linux never buffers more than this for one socket.
_MOST_AT_ONCE = 4 * 2**20


class ResponseWriter(Channel):
    """The half of a Connection that writes. `_is_last` means that no response follows this one."""

    __slots__ = ("_begun", "_descriptor", "_edits", "_is_last", "_response", "_sent", "_upload")

    def __init__(self, send_timeout: float, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(send_timeout, loop)
        self._upload: Upload | None = None
        self._response: Response | None = None
        self._edits: Edits | None = None
        self._sent = 0
        self._is_last = False
        # The socket's, once a large hit has needed it, or -1 if only the transport may write.
        self._descriptor: int | None = None
        # If `_write_at_once` sent only a part: the rest of the head, and how much of the body.
        self._begun: tuple[bytes, int] | None = None

    async def _send(self, head: Head, request: Request, response: Response) -> None:
        body = response.body
        if isinstance(body, bytes):
            self._write_whole(head, response, body)
            self._sent = len(body)
            return None
        if request.headers.get(b"range").endswith(b"-"):
            self.keep_little_unsent()
        is_chunked = not response.is_framed and not head.is_http10
        self._is_last |= not response.is_framed and head.is_http10
        framing = b"Transfer-Encoding: chunked\r\n" * is_chunked
        if is_chunked and response.trailers and response.trailers.announced:
            framing += b"Trailer: %b\r\n" % response.trailers.announced
        start = head_of(response, framing + self._ending(head, may_read_on=True), self._edits)
        if type(body) is BodyReader and not is_chunked and self._sends_without_copying():
            return await self._send_stored(start, body)
        self.write(start)
        while piece := await body.read():
            self.write(b"%x\r\n%b\r\n" % (len(piece), piece) if is_chunked else piece)
            self._sent += len(piece)
            await self.drain()
        if is_chunked:
            self.write(last_chunk(response.trailers, self._edits))
        return None

    def _write_at_once(self, start: bytes, body: bytes) -> bool:
        """Offers a large response to the kernel, and returns whether it took all. Only otherwise
        need a task send the rest, and keep the body's memory counted meanwhile."""
        transport = self.transport
        if transport.is_closing() or transport.get_write_buffer_size():
            return False
        if self._descriptor is None:
            is_plain = self._sends_without_copying()
            self._descriptor = transport.get_extra_info("socket").fileno() if is_plain else -1
        if self._descriptor < 0 or len(body) > _MOST_AT_ONCE:
            return False
        try:
            taken = os.writev(self._descriptor, (start, body))
        except OSError:
            # If it is more than a full buffer, the transport will meet it too.
            return False
        if taken < len(start) + len(body):
            self._begun = start[taken:], max(taken - len(start), 0)
        return self._begun is None

    async def _send_stored(self, start: bytes, body: BodyReader) -> None:
        """What a transport may still hold when it has drained is a copy, since a view would keep
        all of the body alive after it is unpinned. uvloop holds every piece of a write until the
        last is sent, so the copy is a write of its own."""
        _, tail_bytes = self.transport.get_write_buffer_limits()
        if self._begun is not None:
            (start, self._sent), self._begun = self._begun, None
            body.skip(self._sent)
        before = [start]
        while not self.transport.is_closing() and (
            piece := body.take_view(_VIEW_BYTES, tail_bytes)
        ):
            self.transport.writelines([*before, piece])
            self._sent += len(piece)
            before = []
            await self.drain()

    def _sends_without_copying(self) -> bool:
        """TLS and asyncio's own loop would hold a copy of all that the client has yet to read."""
        is_uvloop = type(self.transport).__module__.startswith("uvloop")
        return is_uvloop and self.transport.get_extra_info("sslcontext") is None

    def _write_whole(self, head: Head, response: Response, body: bytes) -> None:
        start = head_of(response, self._ending(head), self._edits)
        if len(body) <= SMALL_BODY:
            self.write(start + body)
        elif not self.transport.is_closing():
            self.transport.writelines((start, body))

    def _write_interim(self, response: OriginResponse) -> None:
        if not self.is_congested and self._response is None:
            self.write(interim_head(response, self._edits))

    def _ending(self, head: Head, may_read_on: bool = False) -> bytes:
        if (upload := self._upload) is not None:
            self._is_last |= upload.has_failed or (upload.wants_more and not may_read_on)
        return CLOSE if self._is_last else head.ending

    def _cut(self, head: Head) -> None:
        """End a response that cannot be finished, so that the client can tell."""
        if head.is_http10 and self._response is not None and not self._response.is_framed:
            self.reset()
        else:
            self.close()
