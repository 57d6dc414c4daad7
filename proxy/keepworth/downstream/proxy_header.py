"""Reads the header of the PROXY protocol, versions 1 and 2, as HAProxy's authors specify it."""

import ipaddress
import re
from typing import NamedTuple

_TEXT, _BINARY = b"PROXY ", b"\r\n\r\n\0\r\nQUIT\n"
_LONGEST_LINE, _FIXED_BYTES = 107, 16
_LINE = re.compile(rb"PROXY (?:UNKNOWN(?: .*)?|TCP([46]) ([\w.:]+) ([\w.:]+) (\d+) (\d+))\r\n")
_LOCAL, _PROXY = 0x20, 0x21
# By family: the bytes of one address, and of both with their ports.
_SIZES = {1: (4, 12), 2: (16, 36), 3: (0, 216)}
_SSL = 0x20


class ProxyHeader(NamedTuple):
    """`client` is empty if the balancer speaks for itself, as in a health check."""

    length: int
    client: str = ""
    is_secure: bool = False


def read_header(data: bytes) -> ProxyHeader | None:
    """None if all of `data` is the start of one. Raises ValueError if it cannot be."""
    if _TEXT.startswith(data[: len(_TEXT)]):
        end = data.find(b"\n", 0, _LONGEST_LINE) + 1
        if not end and len(data) < _LONGEST_LINE:
            return None
        return _from_line(data[:end])
    if not _BINARY.startswith(data[: len(_BINARY)]):
        raise ValueError("it sent no PROXY header")
    length = _FIXED_BYTES + int.from_bytes(data[14:_FIXED_BYTES])
    return None if len(data) < length else _from_block(data[:length])


def _from_line(line: bytes) -> ProxyHeader:
    found = _LINE.fullmatch(line)
    if found is not None and found[1] is None:
        return ProxyHeader(len(line))
    if found is None or max(int(found[4]), int(found[5])) > 65535:
        raise ValueError("its PROXY line is malformed")
    kind = ipaddress.IPv4Address if found[1] == b"4" else ipaddress.IPv6Address
    client, _ = kind(found[2].decode()), kind(found[3].decode())
    return ProxyHeader(len(line), _spelt(client))


def _from_block(block: bytes) -> ProxyHeader:
    command, family, rest = block[12], block[13] >> 4, block[_FIXED_BYTES:]
    if command == _LOCAL or (command == _PROXY and not family):
        return ProxyHeader(len(block))
    if command != _PROXY or family not in _SIZES or len(rest) < _SIZES[family][1]:
        raise ValueError("its PROXY header is malformed")
    (size, position), is_secure = _SIZES[family], False
    while position + 3 < len(rest):
        is_secure |= rest[position] == _SSL and bool(rest[position + 3] & 1)
        position += 3 + int.from_bytes(rest[position + 1 : position + 3])
    client = _spelt(ipaddress.ip_address(rest[:size])) if size else ""
    return ProxyHeader(len(block), client, is_secure)


def _spelt(address: ipaddress.IPv4Address | ipaddress.IPv6Address) -> str:
    return str(getattr(address, "ipv4_mapped", None) or address)
