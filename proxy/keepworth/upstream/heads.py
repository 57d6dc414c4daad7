"""The head of a request to an origin, and the names by which that origin knows the site."""

import re

from keepworth.config.values import Origin
from keepworth.model.messages import OriginResponse, Request
from keepworth.rules.headers import Headers, Line
from keepworth.rules.reasons import Reason
from keepworth.rules.signatures import signed_headers
from keepworth.rules.urls import normal_host, parse_url

_HOST_LINE = re.compile(rb"\r\n[Hh][Oo][Ss][Tt]: [^\r]*")
_LOCATIONS = (b"location", b"content-location")


def head_of(request: Request, target: bytes, host: bytes, plus: bytes, via: bytes) -> bytes:
    fields, lines = request.headers.fields, request.headers.packed()
    if host == request.host != fields.get(b"host", host):
        host = _as_signed(request)
    if lines.startswith(b"Host: "):
        lines = lines[lines.index(b"\r") :]
    else:
        lines = _HOST_LINE.sub(b"", b"\r\n" + lines)
    if request.body is not None and b"content-length" not in fields:
        plus = b"Transfer-Encoding: chunked\r\n" + plus
    return b"%b %b HTTP/1.1\r\nHost: %b%b%b%b" % (request.method, target, host, lines, plus, via)


def head_for_origin(request: Request, host: bytes, via: bytes) -> bytes:
    """For an origin that the operator has named."""
    # An origin that is addressed by its own name is not told of ours: a hosted one would
    # redirect to https for ever on being told that the client used http.
    plus = _about_the_client(request) if host == request.host and not request.is_forwarded else b""
    head = head_of(request, request.target, host, plus, via)
    return head if request.route.request_edits is None else edited(request, head)


def edited(request: Request, head: bytes) -> bytes:
    """What is set may be a secret: TRACE would show it, and /public/../admin would borrow it."""
    if (edits := request.route.request_edits) is None:
        return head
    is_withheld = request.method == b"TRACE" or request.bypass is Reason.AMBIGUOUS_PATH
    return edits.strip(head) if is_withheld else edits.apply(head)


def _about_the_client(request: Request) -> bytes:
    names, lines = request.headers.names, b""
    if b"x-forwarded-proto" not in names:
        lines = b"X-Forwarded-Proto: %b\r\n" % _scheme(request)
    if b"x-forwarded-host" not in names:
        lines += b"X-Forwarded-Host: %b\r\n" % request.host
    return lines


def _as_signed(request: Request) -> bytes:
    """The host in the client's spelling, with its capitals or default port, if that is signed."""
    fields = request.headers.fields
    spelt = fields[b"host"]
    if normal_host(spelt, request.secure) != request.host:
        return request.host
    return spelt if b"host" in (signed_headers(request.target, fields) or ()) else request.host


def host_for(request: Request, origin: Origin) -> bytes:
    choice = request.route.settings.host_header
    if choice == "auto":
        choice = "origin" if origin.secure else "client"
    if choice == "client" and request.host:
        return request.host
    return origin.authority if choice in ("origin", "client") else choice.encode()


def _scheme(request: Request) -> bytes:
    is_secure = request.secure or request.headers.fields.get(b"x-forwarded-proto") == b"https"
    return b"https" if is_secure else b"http"


def relocate(response: OriginResponse, request: Request, host: bytes, origin: Origin) -> None:
    """Point redirects to the name that the origin was given back at the name the client used."""

    def relocated(name: bytes, value: bytes) -> Line:
        url = parse_url(value) if name.lower() in _LOCATIONS else None
        # A plain origin that redirects to https means another server.
        if url is None or url.host != host or url.secure > origin.secure:
            return name, value
        _, hash_sign, fragment = value.partition(b"#")
        return name, b"%b://%b%b" % (
            _scheme(request),
            request.host,
            url.target + hash_sign + fragment,
        )

    if request.host and any(name in response.headers.fields for name in _LOCATIONS):
        response.headers = Headers([relocated(*line) for line in response.headers.lines])
