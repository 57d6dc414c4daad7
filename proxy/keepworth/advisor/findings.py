"""One piece of advice, and the YAML that carries it out."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any
from urllib.parse import quote

from keepworth.config import routes
from keepworth.model.route import Route

_WITHHELD = object()
_PLAIN = re.compile(r"[A-Za-z_/][\w./-]*|\d+[A-Za-z]+", re.ASCII)
_KEYWORDS = frozenset(("null", "true", "false", "yes", "no", "on", "off", "y", "n"))


class Cause(StrEnum):
    """Of causes that share the blame equally, the first is named."""

    POST = "post"
    SET_COOKIE = "set-cookie"
    QUERY = "query"
    COOKIE = "cookie"
    VARY = "vary"
    NO_LIFETIME = "no-lifetime"
    EXPIRY = "expiry"
    UNCOMPRESSED = "uncompressed"
    MEMORY = "memory"
    TOO_LARGE = "too-large"


@dataclass(frozen=True, slots=True)
class Scope:
    """The requests to one host that take one route, and whose decoded path starts with `prefix`."""

    host: bytes
    route: Route
    prefix: bytes
    is_exact: bool = False

    def covers(self, path: bytes) -> bool:
        return path == self.prefix if self.is_exact else path.startswith(self.prefix)

    def __str__(self) -> str:
        has_others_below = self.is_exact and self.prefix.endswith(b"/")
        return place(self.host, self.prefix) + " (that page alone)" * has_others_below

    def match(self) -> dict[str, str]:
        """No wider than the route's own."""
        own, match = self.route.settings.match, {"host": self.host.decode()}
        if self.is_exact:
            spelled = re.sub(rb"[^\w/-]", lambda each: b"\\x%02x" % each[0][0], self.prefix)
            return match | {"path_regex": f"^{spelled.decode()}$"}
        prefix = place(b"", self.prefix)
        if own.path_prefix and len(self.route.prefix) > len(self.prefix):
            prefix = own.path_prefix
        if prefix != "/":
            match["path_prefix"] = prefix
        return match | ({"path_regex": own.path_regex.pattern.decode()} if own.path_regex else {})


@dataclass(frozen=True, slots=True)
class Finding:
    """`settings` are a route's if there is a `scope`, else top-level ones. There may be none."""

    cause: Cause
    where: Scope | str
    seconds: float
    evidence: str
    settings: Mapping[str, Any]
    risk: str

    def as_json(self, scale: float, listed_routes: Sequence[routes.Route]) -> dict[str, Any]:
        lines = [f"{name}: {_flow(value)}" for name, value in self.settings.items()]
        scope = self.where if isinstance(self.where, Scope) and lines else None
        return {
            "cause": self.cause.value,
            "where": str(self.where),
            "seconds": round(self.seconds * scale, 3),
            "evidence": self.evidence,
            "setting": "\n".join(lines) or None,
            "risk": self.risk,
            "match": scope and _flow(scope.match()),
            "route": scope and scope.route.index,
            "paste": self._in_context(scope, listed_routes) if lines else None,
        }

    def _in_context(self, scope: Scope | None, listed_routes: Sequence[routes.Route]) -> str:
        if scope is None:
            sections = self.settings.items()
            return "\n".join(
                f"{section}:" + "".join(f"\n  {k}: {_flow(v)}" for k, v in values.items())
                for section, values in sections
            )
        where, kept = "after any other routes", {}
        if (index := scope.route.index) is not None:
            # Only the first route that matches applies, so this one needs the other's guards.
            where = f"just above routes[{index}], whose keys it repeats"
            kept = _keys_of(listed_routes[index])
        lines = (f"{name}: {_flow(value)}" for name, value in {**kept, **self.settings}.items())
        head = f"routes:\n  # Put this {where}.\n  - match: {_flow(scope.match())}"
        return "\n    ".join([head, *lines])


def _keys_of(route: routes.Route) -> dict[str, Any]:
    """As a file would have them. Variables are expanded, so what may be a secret is left out."""
    keys = route.model_dump(exclude_unset=True, exclude={"match"})
    if route.follow_redirects:
        keys["follow_redirects"] = [
            "*" * (each[0] == ".") + each for each in route.follow_redirects
        ]
    if route.request_headers and route.request_headers.set:
        keys["request_headers"]["set"] = dict.fromkeys(route.request_headers.set, _WITHHELD)
    if route.refresh is not None:
        keys["refresh"] = f"{route.refresh.budget * 100:g}%"
    return {name: False if value is None else value for name, value in keys.items()}


def place(host: bytes, prefix: bytes) -> str:
    """`path_prefix` is percent-decoded too, so this spelling does for any bytes."""
    return host.decode() + quote(prefix, "/:@!&'()+,;=")


def listed(names: list[str]) -> str:
    marked = [f"`{each}`" for each in names]
    return " and ".join(filter(None, (", ".join(marked[:-1]), *marked[-1:])))


def _flow(value: Any) -> str:
    """YAML on one line, in which text stays text and names no environment variable."""
    if value is _WITHHELD:
        # The file then fails to load, rather than send the origin a wrong value.
        return '"${COPY_FROM_THE_OTHER_ROUTE}"'
    if isinstance(value, Mapping):
        return (
            "{" + ", ".join(f"{_flow(name)}: {_flow(each)}" for name, each in value.items()) + "}"
        )
    if isinstance(value, float):
        return f"{value:.12f}".rstrip("0").removesuffix(".")
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_flow, value))}]"
    if isinstance(value, str) and _PLAIN.fullmatch(value) and value.lower() not in _KEYWORDS:
        return value
    return json.dumps(value, ensure_ascii=False).replace("${", "$${")
