"""Reads the usual response, one that arrives whole with a Content-Length, in one step.

Whatever it accepts, the full parser would read the same way. It leaves all else to that parser.
"""

from keepworth.config.schema import Limits
from keepworth.model.messages import OriginResponse
from keepworth.net.shapes import Names, Shapes, template_of
from keepworth.rules.headers import HOP_BY_HOP, ShapedHeaders

# Not those that have no body whatever their headers say.
_STATUS_LINE = rb"HTTP/1\.1 (?![23]04)([2-5]\d\d) ([ -~]*+)"
_STATUS, _PHRASE, _FIRST_VALUE = 1, 2, 3
_FOR_THE_PARSER = HOP_BY_HOP - {b"connection", b"keep-alive"}


class _Shape:
    """The numbers are groups of the match."""

    def __init__(self, as_sent: Names) -> None:
        groups = {name.lower(): group for group, name in enumerate(as_sent, _FIRST_VALUE)}
        self.lines, self.length = len(as_sent), groups[b"content-length"]
        self.connection = groups.pop(b"connection", None)
        groups.pop(b"keep-alive", None)
        self.lower, self.kept = tuple(groups), tuple(groups.values())
        self.spelt = tuple(as_sent[each - _FIRST_VALUE] for each in self.kept)
        self.template = template_of(self.spelt)


def _learn(names: Names) -> _Shape | None:
    lower = set(map(bytes.lower, names))
    if len(lower) < len(names) or b"content-length" not in lower or lower & _FOR_THE_PARSER:
        return None
    shape = _Shape(names)
    # `group` gives a tuple only for two or more.
    return shape if len(shape.kept) > 1 else None


_match = Shapes(_STATUS_LINE, _learn).match


def read_whole(data: bytes, limits: Limits) -> OriginResponse | None:
    """After one that it gives, the connection may be used again."""
    end = data.find(b"\r\n\r\n", 0, limits.header_bytes // 2) + 4
    if (matched := _match(data[:end])) is None:
        return None
    (found, shape), length = matched, len(data) - end
    if found[shape.length] != b"%d" % length or shape.lines > limits.header_count:
        return None
    if shape.connection and found[shape.connection].lower() != b"keep-alive":
        return None
    values = tuple(map(bytes.rstrip, found.group(*shape.kept)))
    fields = dict(zip(shape.lower, values))  # noqa: B905
    headers = ShapedHeaders(shape.spelt, fields, shape.template % values)
    return OriginResponse(int(found[_STATUS]), found[_PHRASE], headers, data[end:], length, 0.0)
