"""Chooses the path prefixes that advice is about."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from keepworth.advisor.findings import Finding, Scope
from keepworth.stats.waits import Wait

# Fewer requests than this are no evidence.
LEAST_REQUESTS = 3
_MOST_PARTS, _DEEPEST = 12, 3
# Parts are preferred to the whole if they save this share of what it would.
_NEARLY = 0.8


class Verdict(NamedTuple):
    """`is_hindered` means that some of the scope's requests ruled a change out for all."""

    findings: list[Finding]
    is_hindered: bool = False


Judge = Callable[[Scope, Sequence[Wait]], Awaitable[Verdict]]


async def search(
    judge: Judge, scope: Scope, waits: Sequence[Wait], least_seconds: float, depth: int = 0
) -> list[Finding]:
    """The advice for the scope as a whole, or for its parts where that says more."""
    if len(waits) <= LEAST_REQUESTS or waited(waits) < least_seconds:
        return []
    parts = _parts(scope, waits) if depth < _DEEPEST else []
    is_site = scope.prefix == b"/"
    if len(parts) == 1 and (is_site or not parts[0].is_exact):
        return await search(judge, parts[0], waits, least_seconds, depth)
    whole, is_hindered = await judge(scope, waits)
    if not is_hindered and (depth or not whole):
        return whole
    found = []
    for part in parts:
        of_part = [each for each in waits if part.covers(each.path)]
        # Where one page of a section differs by caller, its like are not to be trusted either.
        if is_site or len({each.path for each in of_part}) > 1:
            found.append(await search(judge, part, of_part, least_seconds, depth + 1))
    in_parts = [finding for each in found for finding in each]
    if _saved(in_parts) < _NEARLY * _saved(whole):
        return whole
    # One line for the site is better than the same line for each of its sections.
    is_alike = len({repr(each.settings.keys()) for each in in_parts}) == 1
    is_spread = not is_site or max(map(_saved, found), default=0) < _NEARLY * _saved(whole)
    is_enough = _saved(whole) >= _NEARLY * _saved(in_parts)
    return whole if is_alike and is_spread and is_enough else in_parts


def narrowed(scope: Scope, paths: Sequence[bytes]) -> Scope:
    """To the folder that holds all these paths, since there is no evidence of any other."""
    folder = common_folder(paths)
    return replace(scope, prefix=folder) if len(folder) > len(scope.prefix) else scope


def common_folder(paths: Sequence[bytes]) -> bytes:
    folder, last = min(paths, default=b"/"), max(paths, default=b"/")
    while not (folder.endswith(b"/") and last.startswith(folder)) and len(folder) > 1:
        folder = folder[: folder.rfind(b"/", 0, -1) + 1]
    return folder


def waited(waits: Sequence[Wait]) -> float:
    return sum([each.seconds for each in waits])


def _saved(findings: list[Finding]) -> float:
    """Advice that the operator can follow counts for more than a word to the origin."""
    return sum(each.seconds * (1 if each.settings else 0.5) for each in findings)


def _parts(scope: Scope, waits: Sequence[Wait]) -> list[Scope]:
    """The folders and pages just below it at which clients waited most."""
    if scope.is_exact or not scope.prefix.endswith(b"/"):
        return []
    seconds: defaultdict[bytes, float] = defaultdict(float)
    start = len(scope.prefix)
    for each in waits:
        seconds[each.path[: each.path.find(b"/", start) + 1 or None]] += each.seconds
    if list(seconds) == [scope.prefix]:
        return []
    first = sorted(seconds, key=seconds.__getitem__, reverse=True)[:_MOST_PARTS]
    # As a prefix, a page's path could take in a neighbour.
    return [
        replace(scope, prefix=path, is_exact=not path.endswith(b"/") or path == scope.prefix)
        for path in first
    ]
