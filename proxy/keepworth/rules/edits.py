"""Sets and removes headers, in the form in which they are sent."""

import re
from collections.abc import Iterable, Mapping

from keepworth.rules.credentials import spellings
from keepworth.rules.headers import HOP_BY_HOP


class Edits:
    """`names` are those whose present lines go, and `lines` is what is added, packed.

    A name also stands for its spellings with underscores, which many applications read as dashes.
    """

    def __init__(self, to_set: Mapping[str, str], to_remove: Iterable[str]) -> None:
        given = {name.lower().encode() for name in (*to_set, *to_remove)} - HOP_BY_HOP
        patterns = (b"[-_]".join(map(re.escape, name.split(b"-"))) for name in sorted(given))
        choices = b"|".join(patterns) or b"(?!)"
        spelt = spellings(name.decode() for name in given)
        self.names = frozenset(filter(re.compile(choices).fullmatch, spelt))
        self.lines = "".join(f"{name}: {value}\r\n" for name, value in to_set.items()).encode()
        self._old_line = re.compile(rb"\r\n(?i:%b):[^\r]*" % choices)

    def strip(self, head: bytes) -> bytes:
        """`head` has a first line, which stays."""
        return self._old_line.sub(b"", head)

    def apply(self, head: bytes) -> bytes:
        """`head` ends with its blank line."""
        return b"%b%b\r\n" % (self._old_line.sub(b"", head)[:-2], self.lines)
