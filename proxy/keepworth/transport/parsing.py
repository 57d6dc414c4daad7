"""Parses requests with aiohttp's parser.

aiohttp is given one message at a time, and a stand-in for the request line: its own reading of
that line refuses extension methods and 8-bit targets, which a proxy must pass on.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from keepworth.aiohttp_internals import HttpProcessingError, request_parser
from keepworth.cache.messages import ProxyError, drop_frames
from keepworth.config.schema import Limits
from keepworth.rules.headers import TOKEN, Headers, tokens, whole_number

BLANK_LINE = b"\r\n\r\n"
_NOT_HTTP = re.compile(rb"\A[^!-~]|\n\n|[^\r]\n")

_REQUEST_LINE = re.compile(rb"(%b) ([\x21-\x7e\x80-\xff]++) HTTP/(\d)\.(\d)\r\n" % TOKEN)


@dataclass(slots=True)
class Head:
    method: bytes
    target: bytes
    is_http10: bool
    headers: Headers
    keeps_alive: bool
    has_body: bool


def bad_request(message: str) -> ProxyError:
    return ProxyError(400, "bad-request", message)


def check_unfinished_head(buffer: bytes, searched: int, most: int) -> None:
    """Raises ProxyError if no further bytes could make a head of it."""
    if _NOT_HTTP.search(buffer, searched, most):
        raise bad_request("This is not plain HTTP with CRLF line ends.")
    if len(buffer) >= most:
        status = 431 if b"\n" in buffer[:most] else 414
        message = "The request's head is larger than limits.header_bytes."
        raise ProxyError(status, "head-too-large", message)


class RequestParser:
    """After a head that `has_body`, bytes go to `feed_body` as long as it `wants_body`."""

    def __init__(self, limits: Limits, set_paused: Callable[[bool], None]) -> None:
        self.limits = limits
        self._most_headers = limits.header_count
        self._most_bytes = limits.header_bytes
        self._parser = request_parser(limits.header_bytes, limits.header_count, set_paused)
        self.wants_body = False
        self.has_failed = False
        self._payload: Any = None
        self._bytes_left: int | None = None
        self._tail = b""
        self._framing_bytes = 0

    def parse_head(self, head: bytes) -> Head:
        line = _REQUEST_LINE.match(head)
        if line is None:
            raise bad_request("The request line is malformed.")
        method, target, major, minor = line.groups()
        if major != b"1":
            raise ProxyError(505, "bad-version", "Only HTTP/1.0 and HTTP/1.1 are spoken here.")
        if head.count(b"\n") - 2 > self._most_headers:
            message = "The request has more header lines than limits.header_count."
            raise ProxyError(431, "too-many-headers", message)
        is_http10 = minor == b"0"
        stand_in = b"POST / HTTP/1.0\r\n" if is_http10 else b"POST / HTTP/1.1\r\n"
        try:
            [(parsed, payload)], _, _ = self._parser.feed_data(stand_in + head[line.end() :])
        except (HttpProcessingError, ValueError):
            # aiohttp's own message would echo the request.
            raise bad_request("A header is malformed, repeated, missing or ambiguous.") from None

        headers = Headers(list(parsed.raw_headers))
        self._bytes_left = _body_length(headers, is_http10)
        self.wants_body = self._bytes_left != 0
        if self.wants_body and b"websocket" in tokens(headers.fields.get(b"upgrade", b"")):
            raise bad_request("A WebSocket handshake cannot have a body.")
        self._payload, self._tail, self._framing_bytes = payload, b"", 0
        return Head(method, target, is_http10, headers, not parsed.should_close, self.wants_body)

    def feed_body(self, data: bytes) -> bytes:
        """Take the body's share of `data`, and return what follows it."""
        try:
            if self._bytes_left is None:
                return self._feed_chunked(data)
            share = data[: self._bytes_left]
            self._parser.feed_data(share)
            self._bytes_left -= len(share)
            self.wants_body = self._bytes_left > 0
            return data[len(share) :]
        except (HttpProcessingError, ValueError):
            self.fail_body()
            return b""

    def fail_body(self) -> None:
        if self.wants_body:
            self.wants_body, self.has_failed = False, True
            self._payload.set_exception(ConnectionError())

    async def read_body(self) -> bytes:
        try:
            piece: bytes = await self._payload.readany()
        except (ConnectionError, HttpProcessingError) as error:
            drop_frames(error)
            raise bad_request("The request's body is malformed or cut short.") from None
        return piece

    def _feed_chunked(self, data: bytes) -> bytes:
        # A chunked body ends at a blank line. Stopping at each keeps the next request out of
        # the parser.
        window, start = self._tail + data, len(self._tail)
        self._tail = window[-3:]
        while start < len(window):
            found = window.find(BLANK_LINE, max(start - 3, 0))
            stop = len(window) if found < 0 else found + 4
            before = self._payload.total_bytes
            self._parser.feed_data(window[start:stop])
            is_all_framing = self._payload.total_bytes == before
            self._framing_bytes = (self._framing_bytes + stop - start) * is_all_framing
            if self._payload.exception() or self._framing_bytes > self._most_bytes:
                raise ValueError("bad chunk")
            start = stop
            if self._payload.is_eof():
                self.wants_body = False
                break
        return window[start:]


def _body_length(headers: Headers, is_http10: bool) -> int | None:
    """None for chunked. What two parsers might frame differently is refused (RFC 9112 §6)."""
    coding = headers.fields.get(b"transfer-encoding")
    if coding is None:
        length = whole_number(headers.fields.get(b"content-length", b"0"))
        if length is None:
            raise bad_request("Content-Length is not a number.")
        return length
    if is_http10 or b"content-length" in headers.fields:
        raise bad_request("The request's framing is ambiguous.")
    if coding.lower() != b"chunked":
        raise bad_request("The only transfer coding accepted is chunked.")
    return None
