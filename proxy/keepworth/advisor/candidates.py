"""The changes that are worth a trial, the likeliest first."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence

from keepworth.advisor.findings import Cause
from keepworth.advisor.pacing import slices
from keepworth.advisor.trial import Change
from keepworth.model.route import Route
from keepworth.rules.cookies import is_tracking_cookie
from keepworth.rules.freshness import STATED
from keepworth.stats.waits import Wait

USUAL_LIFETIME = 60
_MOST_NAMES, _LEAST_VALUES = 12, 4
# Equal bodies prove nothing of these: each caller may have had to show a valid one.
_GRANTS_ACCESS = re.compile(
    r"sess|sid\b|auth|token|log(ged|in)|user|jwt|remember|secret|pass|key|sig|cred|expires|policy"
    r"|member|account|access|ticket|hmac|^x-(amz|goog)-|^(code|s[etp]|uid)$",
    re.IGNORECASE,
)
# These decide a response's headers, whatever its body.
_OF_CORS = b"origin", b"access-control-request-headers", b"access-control-request-method"
# Words in the path of a POST that does something.
_ACTS = re.compile(
    rb"(?:add|remove|delete|create|update|edit|save|submit|send|upload|cancel|confirm|reset|verify"
    rb"|login|logout|signin|signout|signup|register|(?:un)?subscribe|token|cart|checkout|order|pay"
    rb"|payment|vote|like|(?:web)?hook|track|collect)s?"
)
_WORD = re.compile(rb"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


def may_grant_access(name: bytes) -> bool:
    return bool(_GRANTS_ACCESS.search(name.decode("latin-1"))) and not is_tracking_cookie(name)


def written_name(change: Change) -> str | None:
    """As a setting has it, or None if no setting can name it alone."""
    text = change.name.decode("utf-8", "surrogateescape")
    return (
        text if text.isprintable() and text == text.strip() and text and "*" not in text else None
    )


def cookies_in_use(waits: Sequence[Wait]) -> set[bytes]:
    """Those that may have made a page personal, going by what the origin says of it."""
    private: set[bytes] = set()
    unstored: set[bytes] = set()
    for each in waits:
        said = (each.headers.cache_control or b"").lower()
        if b"private" in said or b"no-store" in said:
            (private if b"private" in said else unstored).update(name for name, _ in each.cookies)
    sessions = set(filter(may_grant_access, unstored))
    return {name for name in private if not is_tracking_cookie(name)} | sessions


async def candidates(route: Route, waits: Sequence[Wait]) -> list[Change]:
    changes = list(_of_storage(route, waits))
    differing, missing = await _names_that_differed(waits)
    cookies = Counter(name for each in waits for name, _ in each.cookies)
    cookies_set = {name for each in waits for name in each.sets_cookies}
    tracking = [name for name, _ in cookies.most_common(40) if is_tracking_cookie(name)]
    changes += [Change(Cause.COOKIE, name) for name in tracking]
    for (cause, name), times in differing.most_common(_MOST_NAMES):
        if cause is Cause.VARY and name not in _OF_CORS:
            changes.append(Change(cause, name, needs_origin=True))
        elif cause is Cause.QUERY and not may_grant_access(name):
            changes.append(Change(cause, name))
        elif cause is Cause.COOKIE and name not in tracking:
            if may_grant_access(name):
                # Without it, the origin might refuse the visitor, or replace their session.
                changes.append(Change(cause, name, 0, name not in missing or name in cookies_set))
            elif name in missing or times >= _LEAST_VALUES:
                changes.append(Change(cause, name))
    return [each for each in changes if each.name in (b"", b"*") or written_name(each)]


def _of_storage(route: Route, waits: Sequence[Wait]) -> Iterator[Change]:
    if waits[0].question is not None:
        yield Change(Cause.POST)
    if not route.terms.allow_set_cookie and any(each.sets_cookies for each in waits):
        yield Change(Cause.SET_COOKIE)
    unstated = [
        each
        for each in waits
        if not each.stored or each.stored.lifetime <= 0 or each.stored.permits.source not in STATED
    ]
    if unstated and route.terms.default_ttl is None:
        yield Change(Cause.NO_LIFETIME, seconds=USUAL_LIFETIME)
    if any(each.headers.cache_control or each.headers.expires for each in unstated):
        yield Change(Cause.NO_LIFETIME, seconds=USUAL_LIFETIME, needs_origin=True)
    if any(name == b"*" for each in waits for name, _ in each.varied):
        yield Change(Cause.VARY, b"*", needs_origin=True)


async def _names_that_differed(
    waits: Sequence[Wait],
) -> tuple[Counter[tuple[Cause, bytes]], set[bytes]]:
    """How often each differed between fetches of equal bodies; and the cookies that one lacked."""
    differing: Counter[tuple[Cause, bytes]] = Counter()
    missing: set[bytes] = set()
    previous: dict[Hashable, Wait] = {}
    async for part in slices(waits):
        for wait in part:
            alike = wait.partition, wait.question, wait.status, wait.body
            before, previous[alike] = previous.get(alike, wait), wait
            for cause, these, those in (
                (Cause.QUERY, wait.query, before.query),
                (Cause.COOKIE, wait.cookies, before.cookies),
                (Cause.VARY, wait.varied, before.varied),
            ):
                if these != those:
                    names = {name for name, _ in set(these) ^ set(those)} - {b""}
                    differing.update((cause, name) for name in sorted(names))
            if wait.cookies != before.cookies:
                missing |= dict(wait.cookies).keys() ^ dict(before.cookies).keys()
    return differing, missing


def looks_like_a_change(posts: Sequence[Wait]) -> bool:
    """A POST that does something tends to get the same short answer, whatever it asks."""
    if any(each.sets_cookies for each in posts):
        return True
    last_part = posts[0].path.rstrip(b"/").rpartition(b"/")[2]
    if any(_ACTS.fullmatch(word.lower()) for word in _WORD.findall(last_part)):
        return True
    questions: defaultdict[int, set[int | None]] = defaultdict(set)
    for each in posts:
        questions[each.body].add(each.question)
    is_one_answer = len(questions) == 1
    is_short = max(each.size for each in posts) <= 32
    return is_one_answer and (is_short or len(next(iter(questions.values()))) > 1)
