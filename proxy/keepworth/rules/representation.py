"""Headers that describe a body's bytes, and so must not be sent with other bytes."""

import re
from collections.abc import Iterable

from keepworth.rules.headers import Headers, Line, PackedHeaders

# Clients check these against the bytes that they receive. Repr-Digest and Digest are not among
# them: those are of the whole representation even in a 206 (RFC 9530 §3).
_OF_THE_CONTENT = re.compile(
    rb"content-(?:length|range|digest|md5)"
    rb"|x-(?:amz-)?checksum-.*|x-goog-hash|x-(?:oss|cos)-hash-.*"
    rb"|x-(?:\w+-)?(?:content-)?(?:crc\d+\w*|md5|sha-?(?:1|256|512))"
)
_OF_THE_REPRESENTATION = frozenset(
    b"content-type content-encoding content-language content-disposition digest repr-digest".split()
)
_NOT_IN_A_304 = re.compile(
    rb"\n(?=[CcDdRrXx])(?i:%b|%b): [^\n]*+"
    % (_OF_THE_CONTENT.pattern.replace(b".*", b"[^:]*"), b"|".join(sorted(_OF_THE_REPRESENTATION)))
)
_OF_THE_CODING = frozenset(b"content-encoding etag digest repr-digest accept-ranges".split())
_LIFETIME = frozenset(b"cache-control cdn-cache-control surrogate-control expires age".split())


def for_other_bytes(headers: Headers, plus: list[Line]) -> Headers:
    """For a part that is cut from a body, or a body that is joined from parts."""
    replaced = {name.lower() for name, _ in plus}
    return headers.without({*filter(_OF_THE_CONTENT.fullmatch, headers.names), *replaced}, plus)


def for_304(headers: Headers) -> Headers:
    """RFC 9110 §15.4.5 lists what must stay. Browsers need the rest too, such as CORS headers."""
    return PackedHeaders(lines_of_304(headers.packed()))


def lines_of_304(packed: bytes) -> bytes:
    return _NOT_IN_A_304.sub(b"", b"\n" + packed)[1:]


def for_416(headers: Headers, total: int) -> Headers:
    plus = [(b"Content-Range", b"bytes */%d" % total), (b"Content-Length", b"0")]
    return for_304(headers).without(_LIFETIME, plus)


def of_one_coding(names: Iterable[bytes]) -> set[bytes]:
    """The headers that stop being true when a body's content coding is changed."""
    return {*filter(_OF_THE_CONTENT.fullmatch, names), *_OF_THE_CODING}
