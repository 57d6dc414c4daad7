"""Parses requests with httptools, and refuses what two parsers might frame differently.

httptools is given a head alone, with a stand-in for the request line: its own reading of that line
refuses extension methods and 8-bit targets, which a proxy must pass on.
"""

import re
from dataclasses import dataclass, field
from types import SimpleNamespace

import httptools

from keepworth.config.schema import Limits
from keepworth.downstream.writing import CLOSE, KEEP, KEEP_HTTP10
from keepworth.model.messages import ProxyError
from keepworth.rules.headers import TOKEN, Headers, Line, tokens, whole_number
from keepworth.rules.reasons import Reason

BLANK_LINE = b"\r\n\r\n"
_NOT_HTTP = re.compile(rb"\A[^!-~]|\n\n|[^\r]\n")

_REQUEST_LINE = re.compile(rb"(%b) ([\x21-\x7e\x80-\xff]++) HTTP/(\d)\.(\d)\r\n" % TOKEN)
_SINGLE = frozenset(
    b"content-length content-location content-range content-type etag host max-forwards server"
    b" transfer-encoding user-agent".split()
)
_BAD_HEADER = "A header is malformed, repeated, missing or ambiguous."


@dataclass(slots=True)
class Head:
    method: bytes
    target: bytes
    is_http10: bool
    headers: Headers
    keeps_alive: bool
    # None for chunked.
    body_length: int | None
    # What ends the head of its response.
    ending: bytes = field(init=False)

    def __post_init__(self) -> None:
        self.ending = CLOSE if not self.keeps_alive else KEEP_HTTP10 if self.is_http10 else KEEP

    @property
    def has_body(self) -> bool:
        return self.body_length != 0


def bad_request(message: str) -> ProxyError:
    return ProxyError(400, Reason.BAD_REQUEST, message)


def check_unfinished_head(buffer: bytes, searched: int, most: int) -> None:
    """Raises ProxyError if no further bytes could make a head of it."""
    if _NOT_HTTP.search(buffer, searched, most):
        raise bad_request("This is not plain HTTP with CRLF line ends.")
    if len(buffer) >= most:
        status = 431 if b"\n" in buffer[:most] else 414
        message = "The request's head is larger than limits.header_bytes."
        raise ProxyError(status, Reason.HEAD_TOO_LARGE, message)


def parse_head(head: bytes, limits: Limits) -> Head:
    """`head` ends at its first blank line. Raises ProxyError."""
    line = _REQUEST_LINE.match(head)
    if line is None:
        raise bad_request("The request line is malformed.")
    method, target, major, minor = line.groups()
    if major != b"1":
        raise ProxyError(505, Reason.BAD_VERSION, "Only HTTP/1.0 and HTTP/1.1 are spoken here.")
    if (count := head.count(b"\n") - 2) > limits.header_count:
        message = "The request has more header lines than limits.header_count."
        raise ProxyError(431, Reason.TOO_MANY_HEADERS, message)
    is_http10 = minor == b"0"
    lines, keeps_alive = _header_lines(head[line.end() :], is_http10)
    headers = Headers(lines)
    fields = headers.fields
    # Fewer lines than line ends means that one was folded. The key is of a WebSocket draft whose
    # handshake is followed by bytes that nothing frames.
    if len(lines) != count or b"sec-websocket-key1" in fields:
        raise bad_request(_BAD_HEADER)
    single = [name for name, _ in lines if name.lower() in _SINGLE] if len(fields) < count else ()
    if len(single) > len(_SINGLE.intersection(fields)) or not (is_http10 or b"host" in fields):
        raise bad_request(_BAD_HEADER)
    length = _body_length(headers, is_http10)
    if length != 0 and b"websocket" in tokens(fields.get(b"upgrade", b"")):
        raise bad_request("A WebSocket handshake cannot have a body.")
    return Head(method, target, is_http10, headers, keeps_alive, length)


def _header_lines(data: bytes, is_http10: bool) -> tuple[list[Line], bool]:
    """The lines, and whether they let the connection stay open."""
    lines: list[Line] = []
    verdicts: list[bool] = []
    callbacks = SimpleNamespace(
        on_header=lambda name, value: lines.append((name, value.rstrip(b" \t"))),
        on_headers_complete=lambda: verdicts.append(parsers[0].should_keep_alive()),
    )
    parsers: list[httptools.HttpRequestParser] = [httptools.HttpRequestParser(callbacks)]
    try:
        parsers[0].feed_data(b"POST / HTTP/1.%d\r\n%b" % (not is_http10, data))
    except httptools.HttpParserUpgrade:
        pass
    except httptools.HttpParserError:
        verdicts.clear()
    # The parser and its callbacks would otherwise be a cycle.
    parsers.clear()
    if len(verdicts) != 1:
        raise bad_request(_BAD_HEADER)
    return lines, verdicts[0]


def _body_length(headers: Headers, is_http10: bool) -> int | None:
    """RFC 9112 §6"""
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
