"""Tells whether two configurations would get the same answers for the same keys."""

from hashlib import blake2b

from keepworth.config.schema import Config
from keepworth.config.values import Group, Origin


def origins_digest(config: Config) -> str:
    """A digest of all that decides who answers a request."""
    usual = _named(config.origin), "auto", None
    routes = [
        (
            (
                each.match.host,
                each.match.path_prefix,
                getattr(each.match.path_regex, "pattern", ""),
            ),
            (_named(each.origin or config.origin), each.host_header, each.origin_tls.server_name),
        )
        for each in config.routes
    ]
    # Routes that only set terms come and go in a rolling restart, and the last hide no other.
    while routes and routes[-1][1] == usual:
        routes.pop()
    return blake2b(repr((usual, routes)).encode(), digest_size=16).hexdigest()


def _named(origin: Origin | Group[Origin] | None) -> str:
    return " ".join(sorted(map(str, origin))) if isinstance(origin, Group) else str(origin)
