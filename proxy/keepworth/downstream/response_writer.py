"""Frames responses on a client's connection."""

from keepworth.downstream.parsing import Head
from keepworth.downstream.server import SMALL_BODY
from keepworth.downstream.upload import Upload
from keepworth.downstream.writing import CLOSE, KEEP, KEEP_HTTP10, head_of, interim_head, last_chunk
from keepworth.model.messages import (
    OriginResponse,
    Request,
    Response,
)
from keepworth.net.channel import Channel
from keepworth.rules.edits import Edits


class ResponseWriter(Channel):
    """The half of a Connection that writes. `_is_last` means that no response follows this one."""

    def __init__(self, send_timeout: float) -> None:
        super().__init__(send_timeout)
        self._upload: Upload | None = None
        self._response: Response | None = None
        self._edits: Edits | None = None
        self._sent = 0
        self._is_last = False

    async def _send(self, head: Head, request: Request, response: Response) -> None:
        body = response.body
        if isinstance(body, bytes):
            self._write_whole(head, response, body)
            self._sent = len(body)
            return
        if request.headers.get(b"range").endswith(b"-"):
            self.keep_little_unsent()
        is_chunked = not response.is_framed and not head.is_http10
        self._is_last |= not response.is_framed and head.is_http10
        framing = b"Transfer-Encoding: chunked\r\n" * is_chunked
        if is_chunked and response.trailers and response.trailers.announced:
            framing += b"Trailer: %b\r\n" % response.trailers.announced
        self.write(head_of(response, framing + self._ending(head, may_read_on=True), self._edits))
        while piece := await body.read():
            self.write(b"%x\r\n%b\r\n" % (len(piece), piece) if is_chunked else piece)
            self._sent += len(piece)
            await self.drain()
        if is_chunked:
            self.write(last_chunk(response.trailers, self._edits))
        return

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
        return CLOSE if self._is_last else KEEP_HTTP10 if head.is_http10 else KEEP

    def _cut(self, head: Head) -> None:
        """End a response that cannot be finished, so that the client can tell."""
        if head.is_http10 and self._response is not None and not self._response.is_framed:
            self.reset()
        else:
            self.close()
