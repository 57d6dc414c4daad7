"""Sets and removes headers, in the form in which they are sent."""

import re
from collections.abc import Iterable, Mapping

from keepworth.rules.headers import HOP_BY_HOP


class Edits:
    """`names` are those whose present lines go, and `lines` is what is added, packed."""

    def __init__(self, to_set: Mapping[str, str], to_remove: Iterable[str]) -> None:
        self.names = frozenset(name.lower().encode() for name in (*to_set, *to_remove)) - HOP_BY_HOP
        self.lines = "".join(f"{name}: {value}\r\n" for name, value in to_set.items()).encode()
        choices = b"|".join(map(re.escape, sorted(self.names))) or b"(?!)"
        self._old_line = re.compile(rb"\r\n(?i:%b):[^\r]*" % choices)

    def strip(self, head: bytes) -> bytes:
        """`head` has a first line, which stays."""
        return self._old_line.sub(b"", head)

    def apply(self, head: bytes) -> bytes:
        """`head` ends with its blank line."""
        return b"%b%b\r\n" % (self._old_line.sub(b"", head)[:-2], self.lines)
