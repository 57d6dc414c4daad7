"""What the origin is told about the client, and which clients may speak for others."""

import ipaddress
from collections.abc import Iterable
from functools import lru_cache

from keepworth.config.values import Network
from keepworth.rules.claims import claims_in, partition_by
from keepworth.rules.headers import Headers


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
