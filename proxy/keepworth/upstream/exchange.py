"""One request to an origin and its response, on a connection that may be used again.

aiohttp's client is not used: it drops interim responses, rewrites header bytes and targets,
and cannot tell a reset from the end of a body.
"""

import asyncio
from collections.abc import Callable
from itertools import chain
from time import perf_counter

import httptools

from keepworth.config.schema import Limits
from keepworth.model.messages import (
    OriginError,
    OriginResponse,
    ProxyError,
    Request,
    Stream,
    Trailers,
    drop_frames,
)
from keepworth.net.channel import Channel, Inbox, WriteBatch
from keepworth.net.leftovers import Leftovers
from keepworth.rules.headers import Headers, Line, is_event_stream, tokens, whole_number
from keepworth.rules.reasons import Reason
from keepworth.upstream.whole_responses import read_whole

# How long to hold back a body for an origin that may not know Expect.
_CONTINUE_SECONDS = 0.25
_MOST_INTERIM = 64
_CONTROLS = bytes([*range(9), *range(10, 32), 127])
# Dropping the header would leave the body in a coding that the client knows nothing of.
_COMPRESSIONS = frozenset(b"gzip x-gzip deflate compress x-compress br zstd".split())


def _malformed(what: str) -> OriginError:
    return OriginError(502, Reason.ORIGIN_MALFORMED, f"The origin's response {what}.")


class OriginConnection(Channel):
    def __init__(self, send_timeout: float) -> None:
        super().__init__(send_timeout)
        self.exchange: Exchange | None = None
        self.opened_at = self.idle_since = self.loop.time()
        self.on_lost: Callable[[OriginConnection], None] | None = None

    def data_received(self, data: bytes) -> None:
        if self.exchange is not None:
            self.exchange.feed(data)
        elif self.raw is not None:
            self.raw.put(data)
        else:
            self.transport.abort()

    def eof_received(self) -> bool:
        if self.raw is not None:
            return super().eof_received()
        if self.exchange is not None:
            self.exchange.connection_ended(None)
        return False

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self.exchange is not None:
            self.exchange.connection_ended(exc or ConnectionAbortedError())
        if self.on_lost is not None:
            self.on_lost(self)

    def on_deadline(self) -> None:
        if self.exchange is not None:
            message = "The origin took too long to answer."
            self.exchange.fail(OriginError(504, Reason.ORIGIN_TIMEOUT, message))
        self.transport.abort()


def close_if_open(connection: OriginConnection | None) -> None:
    if connection is not None:
        connection.close()


class Exchange:
    """Also the Stream of the response's body. `release` gets the connection back, if reusable."""

    # Most responses arrive whole, and need none of these.
    _parser: httptools.HttpResponseParser | None = None
    _inbox: Inbox
    _lines: list[Line]
    _error: Exception | None = None
    _uploading: asyncio.Task[None] | None = None
    _may_upload: asyncio.Event | None = None
    _leftovers: Leftovers | None = None
    _phrase = b""
    _unparsed_bytes = _interim = _status = 0
    _is_complete = _is_reusable = _runs_to_close = False
    _last_arrival = _client_seconds = 0.0

    def __init__(
        self,
        connection: OriginConnection,
        request: Request,
        limits: Limits,
        release: Callable[[OriginConnection | None], None],
    ) -> None:
        self._connection = connection
        self._request = request
        self._limits = limits
        self._release: Callable[[OriginConnection | None], None] | None = release
        self._arrived: asyncio.Future[None] = connection.loop.create_future()
        self._response: OriginResponse | None = None
        self.has_heard = False

    async def run(self, head: bytes, began: float, batch: WriteBatch) -> OriginResponse:
        connection, body = self._connection, self._request.body
        connection.exchange = self
        if body is None:
            batch.add(connection, head)
        else:
            connection.write(head)
        if connection.transport.is_closing():
            self.connection_ended(ConnectionResetError())
        elif body is None:
            connection.set_deadline(self._request.route.timeouts.response)
        else:
            connection.clear_deadline()
            if b"100-continue" in tokens(self._request.headers.fields.get(b"expect", b"")):
                self._may_upload = asyncio.Event()
            self._leftovers = Leftovers(connection.transport)
            self._uploading = asyncio.create_task(self._upload(body))
        try:
            await self._arrived
        except asyncio.CancelledError:
            self.close()
            raise
        response, self._response = self._response, None
        if response is None:
            raise self._error or _malformed("is missing")
        response.seconds = max(0.0, self._last_arrival - began - self._client_seconds)
        if self._is_complete and response.length is not None:
            response.body = self._inbox.take()
        return response

    async def read(self) -> bytes:
        if self._inbox.is_ready:
            return await self._inbox.get()
        if self._uploading is None:
            self._connection.set_deadline(self._read_timeout)
        try:
            return await self._inbox.get()
        finally:
            if self._connection.exchange is self:
                self._connection.clear_deadline()

    def close(self) -> None:
        self.fail(OriginError(502, Reason.CANCELLED))
        if self._connection.raw is not None:
            self._connection.close()

    def feed(self, data: bytes) -> None:
        self._last_arrival = perf_counter()
        if not self.has_heard:
            self.has_heard = True
            is_plain = self._request.body is None and self._request.method != b"HEAD"
            if is_plain and (whole := read_whole(data, self._limits)):
                self._response, self._is_reusable = whole, True
                self._announce()
                return self._let_go()
            self._start_parsing()
        assert self._parser is not None
        self._unparsed_bytes += len(data)
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            return self._switch_protocols(data[upgrade.args[0] :])
        except httptools.HttpParserError as error:
            # Stray bytes after a whole response spoil only the connection.
            self._is_reusable = False
            if not self._is_complete:
                cause = error.__context__
                return self.fail(
                    cause if isinstance(cause, OriginError) else _malformed("is malformed")
                )
        if self._is_complete:
            self._inbox.end()
            self._let_go()
        elif self._unparsed_bytes > self._limits.header_bytes + len(data):
            self.fail(_malformed("has a head larger than limits.header_bytes"))
        return None

    def connection_ended(self, error: Exception | None) -> None:
        if self._leftovers is not None and (unread := self._leftovers.read()):
            self.feed(unread)
            if self._parser is None:
                return
        # A server that refuses an upload, and closes with some of it unread, sends a reset.
        is_refusal = self._leftovers is not None and self._status >= 400
        if self._runs_to_close and (error is None or is_refusal):
            self._is_complete, self._is_reusable = True, False
            self._inbox.end()
            self._let_go()
        else:
            when = "in mid-response" if self.has_heard else "without answering"
            self.fail(OriginError(502, Reason.ORIGIN_CLOSED, f"The origin hung up {when}."))

    def fail(self, error: Exception) -> None:
        if self._release is not None:
            self._error, self._is_reusable = error, False
            if self._parser is not None:
                self._inbox.end(error)
            self._announce()
            self._let_go()

    def _start_parsing(self) -> None:
        self._inbox = Inbox(self._connection)
        self._read_timeout = self._request.route.timeouts.read
        self._parser = httptools.HttpResponseParser(self)
        self._parser.set_dangerous_leniencies(
            lenient_optional_cr_before_lf=True, lenient_spaces_after_chunk_size=True
        )

    # The parser calls the six methods below.

    def on_message_begin(self) -> None:
        if self._is_complete:
            raise _malformed("is followed by another")
        self._phrase, self._lines = b"", []

    def on_status(self, phrase: bytes) -> None:
        self._phrase += phrase

    def on_header(self, name: bytes, value: bytes) -> None:
        self._lines.append((name, value.rstrip(b" \t")))

    def on_headers_complete(self) -> None:
        assert self._parser is not None
        lines, limits = self._lines, self._limits
        if len(lines) > limits.header_count:
            raise _malformed("has more header lines than limits.header_count")
        if sum(map(len, chain(*lines)), 4 * len(lines) + len(self._phrase)) > limits.header_bytes:
            raise _malformed("has a head larger than limits.header_bytes")
        status, headers = self._parser.get_status_code(), Headers(lines)
        # Trailers arrive through on_header too.
        self._lines, self._unparsed_bytes = [], 0
        phrase = self._phrase.translate(None, _CONTROLS)
        response = OriginResponse(status, phrase, headers.end_to_end(), self, None, 0.0)
        if status == 101 and b"upgrade" in self._request.headers.fields:
            plus = [(b"Connection", b"Upgrade"), (b"Upgrade", headers.fields.get(b"upgrade", b""))]
            response.headers = response.headers.without((), plus)
            self._response = response
        elif status < 200:
            self._on_interim(response)
        else:
            self._status = status
            self._frame(response, headers)
            self._is_reusable = self._parser.should_keep_alive()
            self._response = response
            self._announce()

    def on_body(self, data: bytes) -> None:
        if self._is_complete:
            raise _malformed("has a body where none belongs")
        self._unparsed_bytes = 0
        self._inbox.put(data)

    def on_message_complete(self) -> None:
        del self._lines[self._limits.header_count :]
        self._is_complete = self._arrived.done()

    def _on_interim(self, response: OriginResponse) -> None:
        self._interim += 1
        if response.status < 100 or response.status == 101 or self._interim > _MOST_INTERIM:
            raise _malformed("has a status that does not belong there")
        if response.status != 100:
            if self._request.on_interim is not None:
                self._request.on_interim(response)
        elif self._may_upload is not None:
            self._may_upload.set()

    def _frame(self, response: OriginResponse, headers: Headers) -> None:
        """RFC 9112 §6.3"""
        codings = tokens(headers.fields.get(b"transfer-encoding", b""))
        if self._request.method == b"HEAD" or response.status in (204, 304):
            response.length, self._is_complete = 0, True
        elif not codings.isdisjoint(_COMPRESSIONS):
            raise _malformed("has a transfer coding that was not asked for")
        elif b"content-length" in headers.fields:
            response.length = whole_number(headers.fields[b"content-length"])
        else:
            self._runs_to_close = response.ends_at_close = b"chunked" not in codings
            response.trailers = Trailers(headers.get(b"trailer"), self._lines)
        if is_event_stream(headers.fields):
            self._read_timeout = self._request.route.timeouts.stream
            self._free_the_slot()

    def _switch_protocols(self, early: bytes) -> None:
        connection, response = self._connection, self._response
        if response is None or response.status != 101:
            return self.fail(_malformed("switches protocols unasked"))
        connection.raw = Inbox(connection)
        connection.raw.put(early)
        response.tunnel = connection
        self._announce()
        return self._let_go()

    def _announce(self) -> None:
        if not self._arrived.done():
            self._arrived.set_result(None)
            self._connection.clear_deadline()
            if self._request.body is not None:
                self._request.body.close()

    def _free_the_slot(self) -> None:
        """A response that never ends must not count against limits.origin_connections."""
        if self._release is not None:
            self._release(None)
            self._release = close_if_open

    def _let_go(self) -> None:
        connection, release = self._connection, self._release
        self._release = self._parser = connection.exchange = None
        if self._leftovers is not None:
            self._leftovers.close()
        if self._uploading is not None:
            self._uploading.cancel()
            # The task will keep its traceback, which leads back here.
            self._uploading, self._is_reusable = None, False
        if not self._is_reusable and connection.raw is None:
            connection.transport.abort()
        if release is not None:
            release(connection if self._is_reusable else None)

    async def _upload(self, body: Stream) -> None:
        connection, timeouts = self._connection, self._request.route.timeouts
        is_chunked = b"content-length" not in self._request.headers.fields
        try:
            if self._may_upload is not None:
                timer = connection.loop.call_later(_CONTINUE_SECONDS, self._may_upload.set)
                await self._may_upload.wait()
                timer.cancel()
            while True:
                asked_at = perf_counter()
                piece = await body.read()
                self._client_seconds += perf_counter() - asked_at
                if piece or is_chunked:
                    connection.write(b"%x\r\n%b\r\n" % (len(piece), piece) if is_chunked else piece)
                if not piece:
                    break
                await connection.drain()
        except OSError:
            return None  # The connection's end reports this, after any answer that came first.
        except Exception as error:
            self._uploading = None
            if isinstance(error, ProxyError):
                drop_frames(error)
            return self.fail(error)
        self._uploading = None
        if not self._arrived.done():
            connection.set_deadline(timeouts.response)
        elif self.has_heard and self._inbox.is_awaited:
            connection.set_deadline(self._read_timeout)
        return None
