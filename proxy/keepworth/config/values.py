"""Sizes, durations and addresses, as people write them."""

import ipaddress
import os
import re
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass, field
from math import isfinite
from typing import Literal, TypeVar
from urllib.parse import unquote_to_bytes

from keepworth.config.cgroups import cpu_quota
from keepworth.rules.urls import split_authority

T = TypeVar("T")
Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_NUMBER = r"(\d[\d_]{0,24}(?:\.\d{0,12})?|\.\d{1,12})"
_SIZE = re.compile(_NUMBER + r"\s*(?:([kmgt])(i?b?)|b|bytes)?", re.ASCII)
_DURATION = re.compile(_NUMBER + r"\s*([a-z]*)\s*", re.ASCII)
_SECONDS_IN = {
    spelling: seconds
    for spellings, seconds in (
        ("ms millisecond milliseconds", 0.001),
        (" s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86400),
        ("w week weeks", 7 * 86400),
        ("y year years", 365 * 86400),
    )
    for spelling in spellings.split(" ")
}


@dataclass(frozen=True, slots=True)
class Address:
    """A host and port, or the `path` of a Unix socket."""

    host: str = ""
    port: int = 0
    path: str = ""

    def __str__(self) -> str:
        if self.path:
            return f"unix:{self.path}"
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_local(self) -> bool:
        try:
            return bool(self.path) or ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


@dataclass(frozen=True, slots=True)
class Origin:
    address: Address
    secure: bool = False

    def __str__(self) -> str:
        if self.address.path:
            return str(self.address)
        return f"{'https' if self.secure else 'http'}://{self.authority.decode()}"

    @property
    def authority(self) -> bytes:
        if self.address.path:
            return b"localhost"
        return str(self.address).removesuffix(":443" if self.secure else ":80").encode()


class Group(tuple[T, ...]):
    """Two or more values, for a key that also takes one."""

    __slots__ = ()

    def __str__(self) -> str:
        return ", ".join(map(str, self))


def each_of(setting: T | Group[T] | None) -> tuple[T, ...]:
    return setting if isinstance(setting, Group) else () if setting is None else (setting,)


@dataclass(frozen=True, slots=True)
class Parent:
    """Another proxy. `credentials` is the value of Proxy-Authorization, or empty."""

    address: Address
    credentials: bytes = field(default=b"", repr=False)

    def __str__(self) -> str:
        return f"http://{self.address}"


def parse_size(value: object) -> int:
    """`MB` is 10^6. `MiB` is 2^20, and so is a bare `M`, as in nginx and Varnish."""
    match = _SIZE.fullmatch(text_of(value).lower())
    if match is None:
        raise ValueError(f"{_shown(value)} is not a size; write 1048576, 256MiB or 2GB")
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    unit: int = (1000 if match[3] == "b" else 1024) ** power
    return round(float(match[1].replace("_", "")) * unit)


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"


def parse_duration(value: object) -> float:
    text, position, seconds = text_of(value).lower(), 0, 0.0
    while match := _DURATION.match(text, position):
        is_whole = position == 0 and match.end() == len(text)
        if match[2] not in _SECONDS_IN or not (match[2] or is_whole):
            break
        seconds += float(match[1].replace("_", "")) * _SECONDS_IN[match[2]]
        position = match.end()
    if not text or position < len(text):
        raise ValueError(f"{_shown(value)} is not a duration; write 30, 500ms, 10s, 5m, 2h or 7d")
    return seconds


def parse_weight(value: object) -> float:
    try:
        weight = float(text_of(value))
    except ValueError:
        weight = -1
    if not isfinite(weight) or weight < 0:
        raise ValueError(f"{_shown(value)} is not a number of 0 or more")
    return weight


def parse_share(value: object) -> float:
    """A bare number above 1 is refused, since `10` could mean 10% or ten times."""
    text = text_of(value)
    with suppress(ValueError):
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        if 0 <= share <= (100 if text.endswith("%") else 1):
            return share
    raise ValueError(f"{_shown(value)} is not a share; write 10% or 0.1")


def parse_address(value: object) -> Address:
    if isinstance(value, Address):
        return value
    text = text_of(value)
    if text.startswith("unix:") and text[5:]:
        return Address(path=text[5:])
    text = text.removeprefix("http://").removesuffix("/")
    if text.isdigit():
        text = f"127.0.0.1:{text}"
    elif text.startswith((":", "*:")):
        text = f"0.0.0.0{text.removeprefix('*')}"
    host, port = _host_and_port(text) or ("", None)
    if port is None:
        raise ValueError(
            f"{_shown(value)} is not an address; write HOST:PORT with a port up to 65535, "
            "as in 127.0.0.1:8080 or '[::1]:8080'"
        )
    return Address(host, port)


def parse_origin(value: object) -> Origin:
    if isinstance(value, Origin):
        return value
    text = text_of(value)
    if text.startswith("unix:"):
        return Origin(parse_address(text))
    scheme, _, rest = text.partition("://") if "://" in text else ("", "", text)
    scheme = scheme.lower()
    authority, path = re.split(r"(?=[/?#]|\Z)", rest + "/", maxsplit=1)
    if "@" in rest:
        raise ValueError("an origin cannot hold a user name or password")
    if scheme not in ("", "http", "https"):
        raise ValueError(f"an origin is http or https, not {_shown(scheme)}")
    if authority.isdigit() or authority.startswith(":"):
        authority = f"127.0.0.1:{authority.removeprefix(':')}"
    host, port = _host_and_port(authority) or ("", 0)
    if port == 0 or host in ("http", "https"):
        raise ValueError(f"{_shown(value)} is not an origin; write http://HOST:PORT")
    origin_is_secure = scheme == "https" or (not scheme and port == 443)
    origin = Origin(Address(host, port or (443 if origin_is_secure else 80)), origin_is_secure)
    if path.strip("/"):
        raise ValueError(f"an origin has no path, as requests keep their own; write {origin}")
    return origin


def parse_parent(value: object) -> Parent:
    text = text_of(value).removeprefix("http://").removesuffix("/")
    user, _, authority = text.rpartition("@")
    host, port = _host_and_port(authority) or ("", None)
    if not port or "://" in text:
        # The value is not shown, as it may hold a password.
        raise ValueError("write a parent as http://HOST:PORT or http://USER:PASSWORD@HOST:PORT")
    pair = unquote_to_bytes(user if ":" in user else f"{user}:")
    return Parent(Address(host, port), b"Basic " + b64encode(pair) if user else b"")


def parse_workers(value: object) -> int | Literal["auto"]:
    text = text_of(value).lower()
    if text == "auto":
        return "auto"
    if not re.fullmatch(r"[1-9]\d{0,2}", text) or int(text) > 256:
        raise ValueError(f"{_shown(value)} is not auto or a number from 1 to 256")
    return int(text)


def usable_cores() -> int:
    """A container's CPU limit counts too."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return max(1, int(min(cores, cpu_quota() or cores)))


def parse_domain(value: object) -> str:
    """A leading dot is kept, for `*.example.com`, which leaves out example.com itself."""
    text = text_of(value)
    name, port = _host_and_port(text.removeprefix("*").strip(".")) or ("", 0)
    if not name or port is not None or re.match(r"\*[^.]", text):
        raise ValueError(f"{_shown(value)} is not a domain; write example.com or '*.example.com'")
    return f".{name}" if text.startswith("*.") else name


def parse_network(value: object) -> Network:
    try:
        return ipaddress.ip_network(text_of(value), strict=False)
    except ValueError:
        raise ValueError(
            f"{_shown(value)} is not an address or a network like 10.0.0.0/8"
        ) from None


def _host_and_port(authority: str) -> tuple[str, int | None] | None:
    try:
        parts = split_authority(authority.encode("ascii" if "[" in authority else "idna"))
    except UnicodeError:
        return None
    return None if parts is None else (parts[0].decode().strip("[]"), parts[1])


def text_of(value: object) -> str:
    if isinstance(value, list | dict):
        raise ValueError(
            f"expected one value, not a {'list' if type(value) is list else 'mapping'}"
        )
    return str(value).strip()


def _shown(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")
