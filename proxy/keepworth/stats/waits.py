"""What the advisor knows of one request that waited for the origin.

Of whatever may be a secret there is only a digest: the values of cookies, query parameters and
headers, and both bodies.
"""

import marshal
import re
from typing import Any, NamedTuple

from keepworth.model.checksums import crc32, digest_of
from keepworth.model.entry import Entry
from keepworth.model.messages import OriginTime, Request, Response, Result
from keepworth.rules.callers import is_anonymous
from keepworth.rules.freshness import Permits
from keepworth.rules.headers import Fields, Headers, tokens
from keepworth.rules.reasons import Reason
from keepworth.rules.urls import decoded_path


class JudgedHeaders(NamedTuple):
    """All that the rules need of a response, to say whether other settings would store it."""

    cache_control: bytes | None
    cdn_cache_control: bytes | None
    pragma: bytes | None
    vary: bytes | None
    content_type: bytes | None
    content_encoding: bytes | None
    expires: bytes | None
    last_modified: bytes | None
    date: bytes | None

    @property
    def fields(self) -> Fields:
        return {name: value for name, value in zip(_JUDGED, self, strict=True) if value is not None}


_JUDGED = [name.replace("_", "-").encode() for name in JudgedHeaders._fields]
_MOST_BYTES, _MOST_PAIRS = 2048, 40
# What has no "=" may be a bare secret, so it is a value with no name.
_COOKIE = re.compile(rb"(?:^|;)[ \t]*+(?:([^=;]{1,80}+)=)?+([^;]*+)")
_PARAMETER = re.compile(rb"(?:^|&)(?:([^=&]{1,80}+)=(?![^&]*[;#]))?+([^&]*+)")
_USUAL_HEADERS = frozenset(
    b"host cookie accept accept-encoding accept-language user-agent referer priority sec-ch-ua"
    b" sec-ch-ua-mobile sec-ch-ua-platform sec-fetch-dest sec-fetch-mode sec-fetch-site"
    b" sec-fetch-user upgrade-insecure-requests x-forwarded-for x-forwarded-proto"
    b" connection via x-forwarded-host dnt origin content-type content-length".split()
)
_CHANGEABLE = frozenset(
    (
        *(Reason.NO_LIFETIME, Reason.NO_STORE, Reason.PRIVATE, Reason.COOKIE, Reason.SET_COOKIE),
        *(Reason.VARY_STAR, Reason.TOO_LARGE, Reason.METHOD, Reason.AUTHORIZATION),
        Reason.CREDENTIAL,
    )
)

Pairs = tuple[tuple[bytes, int], ...]


class Stored(NamedTuple):
    """The entry that was made, and offered to the policy."""

    key: int
    lifetime: float
    permits: Permits


class Wait(NamedTuple):
    began: float
    seconds: float
    host: bytes
    path: bytes
    is_forwarded: bool
    # The key less its query, and the body of a POST that is not in it.
    partition: int
    question: int | None
    query: Pairs
    cookies: Pairs
    # Headers that may say who is asking; whether one surely does; and the address and browser.
    identity: int
    has_credential: bool
    client: int
    status: int
    body: int
    size: int
    headers: JudgedHeaders
    has_etag: bool
    sets_cookies: tuple[bytes, ...]
    varied: Pairs
    reason: str
    is_leader: bool
    overdue: float
    stored: Stored | None
    was_purged: bool


def unpacked(record: bytes) -> Wait:
    """With its path decoded, as routes match it."""
    wait = Wait._make(marshal.loads(record))
    stored = wait.stored and Stored(wait.stored[0], wait.stored[1], Permits(*wait.stored[2]))
    path, headers = decoded_path(wait.path), JudgedHeaders(*wait.headers)
    return wait._replace(path=path, headers=headers, stored=stored)


def packed_wait(
    request: Request,
    response: Response,
    time: OriginTime,
    seconds: float,
    now: float,
    was_purged: bool,
) -> bytes | None:
    """None if it says nothing of what another setting would do."""
    entry, asked = response.entry, request.headers.fields
    if entry is None:
        if response.reason not in _CHANGEABLE or response.status in (206, 304, 429):
            return None
        headers, status, size, stored = response.headers, response.status, time.size, None
    else:
        if entry.span or response.reason is Reason.REQUEST:
            return None
        is_own = response.result is Result.MISS and response.status == entry.status
        headers = response.headers if is_own and not entry.is_compressed else entry.headers()
        status, size = entry.status, max(entry.size, entry.length)
        stored = crc32(entry.key), entry.expires - now, tuple(entry.permits)
    fields, question = headers.fields, None
    if request.bypass is not None:
        if request.method != b"POST" or time.question is None or not time.question.is_complete:
            return None
        question = time.question.value() ^ crc32(asked.get(b"content-type", b""))
    body = _body_digest(response, entry, time, fields)
    if body is None or status >= 500 or request.method == b"HEAD":
        return None
    path, _, query = request.url[request.url.find(b"/") :].partition(b"?")
    unusual = asked.keys() - _USUAL_HEADERS
    told = unusual and sorted([(name, asked[name]) for name in unusual if not is_anonymous(name)])
    browser = asked.get(b"user-agent", b"") + asked.get(b"accept-language", b"")
    row: Any = (
        *(now - seconds, seconds, request.host, path, request.is_forwarded),
        *(crc32(path + request.key[len(request.url) :]), question),
        _pairs(_PARAMETER, query) if query else (),
        _pairs(_COOKIE, asked[b"cookie"]) if b"cookie" in asked else (),
        crc32(repr(told).encode()) if told else 0,
        bool(unusual) and not request.route.personal_headers.isdisjoint(unusual),
        crc32(request.client.encode() + browser),
        *(status, body, size, tuple(map(fields.get, _JUDGED)), b"etag" in fields),
        _cookies_set(headers) if b"set-cookie" in fields else (),
        _varied(fields[b"vary"], asked) if b"vary" in fields else (),
        *(str(response.reason or ""), response.fetched is not None, time.overdue),
        *(stored, was_purged),
    )
    record = marshal.dumps(row)
    return record if len(record) <= _MOST_BYTES else None


def _body_digest(
    response: Response, entry: Entry | None, time: OriginTime, fields: Fields
) -> int | None:
    is_gzip = fields.get(b"content-encoding") == b"gzip"
    if entry is not None and entry.seconds and entry.file is None:
        return digest_of(entry.body, is_gzip or entry.is_compressed)
    if time.digest is not None:
        return time.digest.value(is_gzip) if time.digest.is_complete else None
    if entry is None and isinstance(response.body, bytes):
        return digest_of(response.body, is_gzip)
    return None


def _pairs(pattern: re.Pattern[bytes], text: bytes) -> Pairs:
    if len(text) > 8192 or len(found := pattern.findall(text)) > _MOST_PAIRS:
        return ((b"", crc32(text)),)
    return tuple([(name, crc32(value)) for name, value in found if name or value])


def _cookies_set(headers: Headers) -> tuple[bytes, ...]:
    values = [value for name, value in headers.lines if name.lower() == b"set-cookie"]
    return tuple([_pairs(_COOKIE, each.partition(b";")[0] or b"=")[0][0] for each in values])


def _varied(vary: bytes, asked: Fields) -> Pairs:
    names = sorted(tokens(vary) - {b"accept-encoding", b"cookie"})
    return tuple([(name, crc32(asked.get(name, b""))) for name in names])
