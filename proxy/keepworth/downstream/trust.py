"""What the origin is told about the client, and which clients may speak for others."""

import ipaddress
import logging
from collections.abc import Iterable
from functools import lru_cache

from keepworth.config.values import Network
from keepworth.rules.claims import claims_in, partition_by
from keepworth.rules.headers import Fields, Headers

log = logging.getLogger("keepworth")

_MOST_REPORTED = 32
# Lost, these make an application redirect to https for ever, or take the proxy for every client.
_REPORTED_HEADERS = (
    *("X-Forwarded-Proto", "Forwarded", "X-Forwarded-Ssl", "X-Forwarded-Scheme", "X-Scheme"),
    *("Front-End-Https", "X-Forwarded-Host", "X-Forwarded-For", "X-Real-IP"),
)
_BY_LOWER_NAME = {name.lower().encode(): name for name in _REPORTED_HEADERS}


class UntrustedProxies:
    """Logs each address that speaks for its clients in vain, once. Any client can do that, so
    only the first few are logged."""

    def __init__(self) -> None:
        self.reported: set[str] = set()

    def report(self, client: str, fields: Fields) -> None:
        if client in self.reported or len(self.reported) >= _MOST_REPORTED:
            return
        if header := next((each for name, each in _BY_LOWER_NAME.items() if name in fields), None):
            self.reported.add(client)
            log.warning(
                "%s sent %s, which is dropped; "
                "if it is your load balancer, add %s to trusted_proxies",
                client,
                header,
                "127.0.0.1" if client == "unix" else client,
            )


def client_at(peer: object) -> str:
    """From a socket's peer name."""
    return peer[0].removeprefix("::ffff:") if isinstance(peer, tuple) else "unix"


@lru_cache(maxsize=4096)
def is_among(client: str, networks: tuple[Network, ...]) -> bool:
    # Whoever can open a Unix socket is on this machine.
    address = ipaddress.ip_address("127.0.0.1" if client == "unix" else client.partition("%")[0])
    return any(address in network for network in networks)


def disbelieved(claims: Iterable[bytes], is_trusted: bool) -> set[bytes]:
    return {name for name in claims if b"_" in name or not is_trusted}


def vouched_for(headers: Headers, client: str, is_trusted: bool) -> tuple[Headers, bytes]:
    """The headers with only the claims that count, and the part of the key that these make."""
    fields, chain = headers.fields, client.encode()
    claims = claims_in(fields)
    if not claims:
        return Headers([*headers.lines, (b"X-Forwarded-For", chain)]), b""
    dropped = disbelieved(claims, is_trusted) | {b"x-forwarded-for"}
    if is_trusted and b"x-forwarded-for" in fields:
        chain = b"%b, %b" % (fields[b"x-forwarded-for"], chain)
    partition = partition_by(set(claims) - dropped, fields)
    return headers.without(dropped, [(b"X-Forwarded-For", chain)]), partition
