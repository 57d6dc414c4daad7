"""The settings and sentences for a plan that lets more requests share a response."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from keepworth.advisor.candidates import may_grant_access, written_name
from keepworth.advisor.findings import Cause, Scope, listed
from keepworth.advisor.trial import Change, Plan
from keepworth.stats.waits import Wait

_GRAPHQL = re.compile(rb"graphql|\bgql\b", re.IGNORECASE)


def settings_for(plan: Plan, scope: Scope) -> dict[str, Any]:
    """A list keeps what the route has in it already."""
    own, settings = scope.route.settings, dict[str, Any]()
    if Change(Cause.POST) in plan:
        settings["cache_post"] = {"graphql": True} if _GRAPHQL.search(scope.prefix) else True
    if names := _names(plan, Cause.QUERY):
        settings["ignore_query"] = [*own.ignore_query, *names]
    if names := _names(plan, Cause.COOKIE):
        settings["ignore_cookies"] = [*own.ignore_cookies, *names]
    if Change(Cause.SET_COOKIE) in plan:
        settings["set_cookie"] = "strip"
    if seconds := _lifetime(plan):
        settings["default_ttl"] = f"{seconds // 60}m"
    return settings


def evidence_for(plan: Plan, spared: Sequence[Wait]) -> str:
    kinds = (("parameter", Cause.QUERY), ("cookie", Cause.COOKIE), ("header", Cause.VARY))
    differences = [
        f"the {kind}{'s' * (len(names) > 1)} {listed(names)}"
        for kind, cause in kinds
        if (names := _names(plan, cause))
    ]
    what = "POSTs with a repeated body" if Change(Cause.POST) in plan else "fetches"
    differing = f" that differed only in {', or in '.join(differences)}" * bool(differences)
    obstacles = " and ".join(_obstacles(plan, spared))
    return (
        f"{len(spared):,} {what}{differing} returned the same bytes as an earlier one"
        f"{f', but {obstacles}' if obstacles else ''}."
    )


def risk_of(plan: Plan) -> str:
    sentence = "; ".join(_risks(plan))
    return f"{sentence[0].upper()}{sentence[1:]}."


def _obstacles(plan: Plan, spared: Sequence[Wait]) -> Iterator[str]:
    if Change(Cause.SET_COOKIE) in plan:
        names = {name for each in spared for name in each.sets_cookies}
        written = sorted(filter(None, (written_name(Change(Cause.COOKIE, n)) for n in names)))
        yield f"the origin set {listed(written[:3]) or 'a cookie'}"
    for change in sorted(plan):
        if change.cause is Cause.NO_LIFETIME:
            yield "the origin " + ("forbade reuse" if change.needs_origin else "gave no lifetime")
        elif change.cause is Cause.VARY:
            yield f"the origin's Vary names `{written_name(change) or '*'}`"
        elif change.cause is Cause.COOKIE and change.needs_origin:
            yield f"`{written_name(change)}` may be a session that the origin needs to see"


def _risks(plan: Plan) -> Iterator[str]:
    if any(each.needs_origin for each in plan):
        if _lifetime(plan):
            yield "the origin may forbid caching for a reason, so ask before it sends max-age"
        if any(each.cause is not Cause.NO_LIFETIME for each in plan):
            yield "the origin may mark these as shared only if they are the same for every caller"
        return
    if Change(Cause.POST) in plan:
        yield "a repeated POST would not reach the origin, so it must be one that changes nothing"
    if names := _names(plan, Cause.QUERY):
        yield f"a page that does depend on {listed(names)} would be answered with another's copy"
    if names := _names(plan, Cause.COOKIE):
        has_session = any(may_grant_access(each.encode()) for each in names)
        effect = ", and anyone who is signed in would seem not to be" * has_session
        yield f"the origin would no longer see {listed(names)} on these requests{effect}"
    if Change(Cause.SET_COOKIE) in plan:
        yield "visitors who get a hit would not be given the cookie, such as a session or CSRF one"
    if seconds := _lifetime(plan):
        yield (
            f"pages could be {seconds} seconds old, and one that is personal by something other "
            "than a cookie or a known credential would be shared"
        )


def _names(plan: Plan, cause: Cause) -> list[str]:
    return sorted(filter(None, (written_name(each) for each in plan if each.cause is cause)))


def _lifetime(plan: Plan) -> int:
    return max(each.seconds for each in plan)
