"""The settings, with their defaults. A field's docstring is its description in the JSON Schema."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from keepworth.config.costs import NO_REFRESH, Cost, CostSpec, RefreshSpec
from keepworth.config.fields import (
    Count,
    Duration,
    HeaderName,
    Listen,
    ListenOrOff,
    NestedError,
    Network,
    OriginUrls,
    PolicyChoice,
    PolicySpec,
    PolicySpecs,
    RedisUrl,
    Section,
    Several,
    Size,
    Timeout,
    Workers,
    is_off,
    is_on,
)
from keepworth.config.forward import ForwardOrOff
from keepworth.config.routes import Match, OriginTimeouts, Route, SetCookie
from keepworth.config.values import Address, Group, usable_cores

_MIB = 2**20


class Disk(Section):
    path: Annotated[str, Field(min_length=1)]
    """A folder for the disk tier. It is made if need be."""
    size: Size = 10 * 2**30
    """The most that it may take."""

    @field_validator("size")
    @classmethod
    def _holds_an_index(cls, size: int) -> int:
        if size < _MIB:
            raise ValueError(f"{size} bytes is too little; it must be 1MiB or more")
        return size


class Cluster(Section):
    redis: Annotated[Several[RedisUrl], Field(min_length=1, repr=False)]
    """Redis or Valkey. For one in Cluster mode, any of its nodes, or several."""
    name: Annotated[str, Field(pattern=r"^[\w.-]+$")] = "keepworth"
    """The start of every key. Fleets that share a Redis need different names."""
    timeout: Timeout = 0.25
    """The longest that a request waits on Redis, after which Redis is skipped until it is well."""
    lease: Timeout = 10
    """The longest that other nodes wait for the one that is fetching."""


class Cache(Section):
    memory: Size = 256 * _MIB
    """Bodies, headers, keys, indexes and the policy's history all count against this."""
    max_object: Size | None = None
    """The largest body kept in memory. Default: the smaller of 32MiB and memory / 8."""
    policy: PolicySpec = PolicyChoice("auto")
    """What to evict; see `keepworth policies`."""
    cost: CostSpec = Cost(per_second=1)
    """What a miss costs: latency, requests, bytes, or a sum of terms."""
    set_cookie: SetCookie = "bypass"
    """A response with Set-Cookie is not stored, stored without it, or stored with it."""
    credential_headers: Several[HeaderName] = ()
    """Request headers that say who is asking, besides the well-known ones."""
    compress: bool = False
    """Store text compressed, and give each client a coding that it accepts."""
    refresh: RefreshSpec = NO_REFRESH
    """Renew responses just before they expire; `true` is a budget of 10%."""
    prefetch: bool = False
    """Fetch the styles, scripts and images that a page names, within the budget of `refresh`."""
    disk: Disk | None = None
    """A second tier, which survives restarts and takes objects too large for memory."""
    shadows: PolicySpecs = (PolicyChoice("lru"),)
    """Policies to compare with on live traffic, besides lru; `off` for no comparison at all."""

    @field_validator("memory")
    @classmethod
    def _holds_something(cls, memory: int) -> int:
        if memory < 2048:
            hint = f"; did you mean {memory}MiB?" if memory else ""
            raise ValueError(f"{memory} bytes is too little to hold anything{hint}")
        return memory

    @property
    def largest_object(self) -> int:
        if self.max_object is None:
            return min(32 * _MIB, self.memory // 8)
        return min(self.max_object, self.memory)


class Timeouts(OriginTimeouts):
    request: Timeout = 30
    """For a client to send a request's head, and between two pieces of its body."""
    idle: Timeout = 75
    """Between a client's requests."""
    send: Timeout = 60
    """For a client that reads nothing of its response."""
    shutdown: Duration = 30
    """For requests in progress to finish when the proxy is told to stop."""


class Limits(Section):
    header_bytes: Annotated[Size, Field(ge=1024)] = 64 * 1024
    """In the head of one request or response."""
    header_count: Count = 256
    """Header lines in one request or response."""
    connections: Count = 20_000
    """Open client connections."""
    origin_connections: Count = 1024
    """Requests in progress to one origin."""
    variants: Count = 64
    """Variants and parts stored for one URL."""


class Admin(Section):
    listen: ListenOrOff = Address("127.0.0.1", 9180)
    """Where metrics and the admin API are served, or `off`."""
    token: str | None = Field(default=None, min_length=1, repr=False)
    """When set, everything but /metrics and /healthz needs `Authorization: Bearer TOKEN`."""
    advice: bool = True
    """Keep a sample of the requests that waited for the origin, for `keepworth advise`."""


class Tls(Section):
    certificate: str
    """A PEM file: the certificate, then any intermediate ones."""
    key: str | None = None
    """A PEM file of the private key, if it is not in the certificate's file."""


class EngineConfig(Section):
    """The settings that do not depend on how requests arrive."""

    cache: Cache = Cache()
    routes: tuple[Route, ...] = ()
    """The first match wins; unmatched requests go to `origin`."""
    timeouts: Timeouts = Timeouts()
    limits: Limits = Limits()

    def applies_when_forwarding(self, route: Route) -> bool:
        return False

    def private_destinations(self) -> list[str]:
        return []

    @model_validator(mode="after")
    def _reaches_every_route(self) -> Self:
        for index, route in enumerate(self.routes[:-1]):
            if route.match == Match():
                message = "this route has no `match`, so those after it are never reached"
                raise NestedError(message, "routes", index)
        return self


class Config(EngineConfig):
    """keepworth's configuration."""

    listen: Listen = Address("127.0.0.1", 8080)
    """Where clients connect: one address or several."""
    proxy_protocol: bool = False
    """Connections from trusted_proxies begin with a PROXY header, of version 1 or 2."""
    origin: OriginUrls | None = None
    """The server to cache, or several that give the same answers."""
    forward: ForwardOrOff = None
    """Act as a forward proxy; `true` takes the defaults."""
    workers: Workers = 1
    """Processes, which share one cache; `auto` is one for each core."""
    cluster: Cluster | None = None
    """Share responses and purges with other nodes."""
    tls: Tls | None = None
    """Speak TLS to clients."""
    admin: Admin = Admin()
    access_log: Annotated[str, Field(json_schema_extra={"type": ["string", "boolean"]})] = "stderr"
    """`stderr`, `stdout`, `off` or a file."""
    trusted_proxies: Several[Network] = ()
    """Clients whose Forwarded and X-Forwarded-* headers are believed."""
    purge_clients: Several[Network] = ()
    """Clients that may use the PURGE method."""

    def applies_when_forwarding(self, route: Route) -> bool:
        """Terms written for one's own origin must not spread to the whole web."""
        return bool(route.match.host) or (route.origin or self.origin) is None

    def private_destinations(self) -> list[str]:
        return sorted(map(str, self.forward.allow_destinations)) if self.forward else []

    @property
    def worker_count(self) -> int:
        return usable_cores() if self.workers == "auto" else self.workers

    @field_validator("access_log", mode="before")
    @classmethod
    def _read_as_switch(cls, value: Any) -> Any:
        if is_on(value) or value == "-":
            return "stderr"
        return "off" if is_off(value) else value

    @model_validator(mode="after")
    def _forwards_safely(self) -> Self:
        for index, route in enumerate(self.routes if self.forward else ()):
            if not self.applies_when_forwarding(route) or route.origin:
                continue
            if route.key_host and not route.match.host:
                message = "any site could then answer for the mirrors; name them in match.host"
                raise NestedError(message, "routes", index, "key_host")
            if route.request_headers and route.request_headers.set and not route.match.host:
                message = "every site would be sent these; name the sites in match.host"
                raise NestedError(message, "routes", index, "request_headers", "set")
            if self.forward and self.forward.intercept and not route.origin_tls.verify:
                message = "with forward.intercept, clients rely on this check; give origin_tls.ca"
                raise NestedError(message, "routes", index, "origin_tls", "verify")
        return self

    @model_validator(mode="after")
    def _has_origins_to_balance(self) -> Self:
        for index, route in enumerate(self.routes):
            used = [name for name in ("health", "retry_for") if getattr(route, name)]
            if used and self.forward and not (route.origin or self.origin):
                message = "this needs an origin, and here clients choose where to go"
                raise NestedError(message, "routes", index, used[0])
            used += ["origin"] * isinstance(route.origin, Group)
            is_forwarded = route.origin and self.applies_when_forwarding(route)
            if used and is_forwarded and self.forward and self.forward.parent:
                message = "forward.parent makes the connections, so origins cannot be balanced"
                raise NestedError(message, "routes", index, used[0])
        return self

    @model_validator(mode="after")
    def _knows_whose_header_to_take(self) -> Self:
        if self.proxy_protocol and not self.trusted_proxies:
            message = "name the load balancers that send the header in trusted_proxies"
            raise NestedError(message, "proxy_protocol")
        return self

    @model_validator(mode="after")
    def _has_somewhere_to_go(self) -> Self:
        if self.origin is None and self.forward is None:
            if not self.routes:
                raise ValueError(
                    "there is no origin; give --origin URL, --forward, or `origin:` in a file"
                )
            for index, route in enumerate(self.routes):
                if route.origin is None:
                    message = "this route has no origin, and there is no top-level one"
                    raise NestedError(message, "routes", index)
        return self
