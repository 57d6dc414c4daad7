"""Finds a file's wrappers and format from its first lines."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from keepworth_simulator.logs import json_lines, proxies
from keepworth_simulator.logs.chatter import is_chatter
from keepworth_simulator.logs.common import Common
from keepworth_simulator.logs.context import NO_LATENCY, Context, Hints
from keepworth_simulator.logs.har import har
from keepworth_simulator.logs.native import native_parser
from keepworth_simulator.logs.own import Own
from keepworth_simulator.logs.pairs import pairs
from keepworth_simulator.logs.record import DAMAGE, LogError, Parser
from keepworth_simulator.logs.template import Template
from keepworth_simulator.logs.w3c import W3c
from keepworth_simulator.logs.wrappers import Wrapper, unwrap, wrapper_of, writer_of

OWN, GIVEN, COMMON, CSV = "keepworth", "given", "common or combined", "CSV"
_ANY_JSON, _W3C = "JSON", "W3C extended"
_MOST_WRAPPERS = 4
_TRIED_LINES = 200


def _own(context: Context) -> Parser:
    context.takes("fetch_ms or origin_ms", "ms")
    if context.hints.field not in (None, NO_LATENCY, "fetch_ms", "origin_ms"):
        context.lacks_field(["fetch_ms"])
    return Own()


# Each makes a parser for a file, or raises LookupError. Of two that read as much, the first wins.
FORMATS: dict[str, Callable[[Context], Parser]] = {
    OWN: _own,
    "Caddy": json_lines.caddy,
    "Traefik": json_lines.traefik,
    "HAR": har,
    "Squid": proxies.squid,
    "HAProxy": proxies.haproxy,
    "Envoy": proxies.envoy,
    "AWS load balancer": proxies.load_balancer,
    "S3": proxies.s3,
    COMMON: Common,
    _W3C: W3c,
    _ANY_JSON: json_lines.any_json,
    "logfmt or LTSV": pairs,
}
_MAKERS: dict[str, Callable[[Context], Parser]] = {**FORMATS, GIVEN: Template, CSV: native_parser}


@dataclass(frozen=True)
class Format:
    """`sample` is without its wrappers. `writers` are those in it that wrote requests.

    `left_on` are more wrappers, which the parser does not need to have taken off.
    """

    name: str
    wrappers: Sequence[Wrapper]
    sample: Sequence[str]
    lines_read: int = 0
    writers: frozenset[str] = frozenset()
    left_on: Sequence[Wrapper] = ()

    def is_chatter(self, line: str) -> bool:
        """Whether a line that cannot be read was never meant as a request."""
        if is_chatter(line):
            return True
        for wrapper in self.left_on:
            line = next(unwrap(wrapper, [(0, line)]), (0, line))[1]
        writer = writer_of(line)
        is_from_another = bool(writer) and writer not in self.writers and "GET" not in line
        return is_from_another or is_chatter(line)

    def parser(self, context: Context) -> Parser:
        parse = _MAKERS[self.name](context)
        if context.problem:
            raise LogError(context.problem)
        return parse


def detect(sample: Sequence[str], hints: Hints) -> Format | None:
    """The format that reads the most lines, under whichever wrappers."""
    layers = list(_layers(sample))
    names = [GIVEN] if hints.template else list(FORMATS)
    found = [_best_of(names, layer, hints) for layer in layers]
    best, inmost = max(found, key=_merit), found[-1]
    if best.lines_read and best.name == inmost.name:
        return replace(best, left_on=inmost.wrappers[len(best.wrappers) :], writers=inmost.writers)
    if best.lines_read or hints.template:
        return best if best.lines_read else replace(layers[0], name=GIVEN)
    for layer in layers:
        with suppress(LookupError):
            native_parser(Context(layer.sample, hints))
            return replace(layer, name=CSV)
    for start, name in (("keepworth: ", OWN), ("#Fields", _W3C)):
        # A log may have no requests in its first lines.
        for layer in layers:
            if any(line.startswith(start) for line in layer.sample):
                return replace(layer, name=name)
    return None


def _layers(sample: Sequence[str]) -> Iterator[Format]:
    """The lines as they are, and then with each wrapper in turn taken off."""
    wrappers: list[Wrapper] = []
    yield Format("", (), sample)
    while len(wrappers) < _MOST_WRAPPERS and (wrapper := wrapper_of(sample[:_TRIED_LINES])):
        wrappers.append(wrapper)
        sample = [line for _, line in unwrap(wrapper, enumerate(sample))]
        yield Format("", tuple(wrappers), sample)


def _merit(found: Format) -> tuple[int, bool, int]:
    """Two formats would read a prefix too, and might take it for a host."""
    is_lenient, depth = found.name in (COMMON, GIVEN), len(found.wrappers)
    return found.lines_read, not is_lenient, depth if is_lenient else -depth


def _best_of(names: Sequence[str], layer: Format, hints: Hints) -> Format:
    tried = [_tried(name, layer, hints) for name in names]
    # Any JSON is the last resort, as it would also read what is damage to a stricter format.
    return max(tried, key=lambda each: each.lines_read / (2 if each.name == _ANY_JSON else 1))


def _tried(name: str, layer: Format, hints: Hints) -> Format:
    lines, writers = layer.sample[:_TRIED_LINES], []
    with suppress(*DAMAGE):
        parse = _MAKERS[name](Context(lines, hints))
        for line in lines:
            try:
                if parse(line) is not None:
                    writers.append(writer_of(line))
            except DAMAGE:
                continue
    return replace(layer, name=name, lines_read=len(writers), writers=frozenset(writers))
