"""The blocks of sliced bodies, each in a file of its own. These functions block."""

import os
import secrets
import time
from pathlib import Path

from keepworth.model.checksums import crc32
from keepworth.model.entry import Entry
from keepworth.storage import record
from keepworth.storage.disk.bodies import BLOCK
from keepworth.storage.disk.index import BODY_NAME, Index, Row
from keepworth.storage.tier import Block

# Anything larger gets a mapping of its own, whose page faults cost more than the read.
_PIECE = 2 * BLOCK


def write_block(index: Index, bodies: Path, block: Entry, capacity: int) -> None:
    name, size = f"{secrets.token_hex(16)}.body", len(block.body)
    data = record.encode(block, length=size, sums=_sums(block.body))
    index.shrink_to(capacity - size)
    index.leave_room(size)
    # Committed before the file is made, or a crash could leave one that nothing knows of.
    index.reserve(name, size)
    with index.transaction():
        # Another process may have taken the name for a leftover meanwhile.
        index.reserve(name, size)
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        with os.fdopen(os.open(bodies / name, flags, 0o600), "wb") as file:
            file.write(block.body)
        row = Row(block.key, data, name, size, block.cost, block.expires, time.time(), block.tags)
        index.put_all([row])


def read_block(bodies: Path, key: bytes, data: bytes, name: str | None) -> Block | None:
    """None if it has been evicted since its record was read. Raises Corrupt or OSError."""
    block, fields = record.decode(data, key)
    if name is None or not BODY_NAME.fullmatch(name):
        raise record.Corrupt("a block has no file")
    try:
        descriptor = os.open(bodies / name, os.O_RDONLY | os.O_NOFOLLOW)
    except FileNotFoundError:
        return None
    try:
        pieces = [os.pread(descriptor, _PIECE, at) for at in range(0, fields["length"], _PIECE)]
    finally:
        os.close(descriptor)
    if [each for piece in pieces for each in _sums(piece)] != fields["sums"]:
        raise record.Corrupt(f"the body in {name} is corrupt")
    return Block(block, pieces)


def _sums(body: bytes) -> list[int]:
    view = memoryview(body)
    return [crc32(view[start : start + BLOCK]) for start in range(0, len(body), BLOCK)]
