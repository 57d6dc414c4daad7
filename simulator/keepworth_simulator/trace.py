"""Requests held in columns, at under 40 bytes each."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import repeat
from math import inf

# What keepworth's own log knows of a request. Other logs leave every request PLAIN.
PLAIN = 0
RENEWED = 1  # an expired copy served it
CHANGED = 2  # a stored copy could not serve it
UNCACHEABLE = 3


@dataclass(frozen=True, slots=True)
class Price:
    """What a miss costs. `per_stated` weighs the trace's own cost column."""

    name: str
    per_request: float = 0
    per_second: float = 0
    per_byte: float = 0
    per_stated: float = 0


REQUESTS = Price("requests", per_request=1)
LATENCY = Price("latency", per_second=1)
BYTES = Price("bytes", per_byte=1)
STATED = Price("column", per_stated=1)


@dataclass(frozen=True, slots=True)
class Terms:
    """What a route allows. `grace` is how long an expired copy is served while it is renewed."""

    grace: float = 0
    may_refresh: bool = True


@dataclass(slots=True)
class Trace:
    """Keys are numbers from 0. A column that the source lacks is empty.

    `sent` is there when sizes include the proxy's overhead, and so differ from the bytes sent.
    """

    times: "array[float]" = field(default_factory=lambda: array("d"))
    keys: "array[int]" = field(default_factory=lambda: array("I"))
    sizes: "array[int]" = field(default_factory=lambda: array("q"))
    latencies: "array[float]" = field(default_factory=lambda: array("f"))
    ttls: "array[float]" = field(default_factory=lambda: array("f"))
    stated_costs: "array[float]" = field(default_factory=lambda: array("f"))
    kinds: "array[int]" = field(default_factory=lambda: array("B"))
    sent: "array[int]" = field(default_factory=lambda: array("I"))
    term_numbers: "array[int]" = field(default_factory=lambda: array("H"))
    terms: list[Terms] = field(default_factory=lambda: [Terms()])
    objects: int = 0
    unique_bytes: int = 0

    def __len__(self) -> int:
        return len(self.keys)

    def count_objects(self) -> None:
        """Each object counts at the size of its first request."""
        seen = bytearray(max(self.keys, default=0) + 1)
        self.objects = self.unique_bytes = 0
        for key, size in zip(self.keys, self.sizes, strict=True):
            if not seen[key]:
                seen[key] = 1
                self.objects += 1
                self.unique_bytes += size

    def fill_lifetimes(self, ttl: float) -> None:
        """Give `ttl` to every request that has no lifetime."""
        stated = self.ttls or repeat(inf, len(self))
        self.ttls = array("d", (ttl if each == inf else each for each in stated))

    def unknown_lifetimes(self) -> int:
        """How many requests could be cached, for nobody knows how long."""
        if not self.kinds:
            return self.ttls.count(inf) if self.ttls else len(self)
        pairs = zip(self.kinds, self.lifetimes(), strict=False)
        return sum(kind != UNCACHEABLE and ttl == inf for kind, ttl in pairs)

    def with_lifetime(self, ttl: float) -> "Trace":
        """A view in which it is that of the requests with none, or if all have one, of all."""
        view = replace(self, ttls=self.ttls if self.unknown_lifetimes() else array("d"))
        view.fill_lifetimes(ttl)
        return view

    def terms_at(self, index: int) -> Terms:
        return self.terms[self.term_numbers[index] if self.term_numbers else 0]

    def lifetimes(self) -> Iterable[float]:
        return self.ttls or repeat(inf)

    def costs(self, price: Price) -> Iterable[float]:
        terms: list[tuple[float, Iterable[float]]] = [
            (price.per_request, repeat(1.0, len(self))),
            (price.per_second, self.latencies),
            (price.per_byte, self.sizes),
            (price.per_stated, self.stated_costs),
        ]
        weights, columns = zip(*(term for term in terms if term[0]), strict=True)
        if weights == (1,):
            only: Iterable[float] = columns[0]
            return only
        return (
            sum([weight * value for weight, value in zip(weights, row, strict=True)])
            for row in zip(*columns, strict=True)
        )
