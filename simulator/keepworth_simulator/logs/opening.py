"""Turns a file into lines of text, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from keepworth_simulator.logs.record import LogError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

LONGEST_LINE = 2**20
LARGEST_DOCUMENT = 2**28

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
}
_NOT_TEXT = {
    b"PK\3\4": "a zip archive or an Excel workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
}
_DOCUMENT_START = re.compile(r'\s*+(?:\[\s*+(?:\{|$)|\{\s*+(?:"|$))')
_BROKEN = (EOFError, OSError, zlib.error, lzma.LZMAError, zstd.ZstdError)


class CutShort(Exception):
    """The rest of the file cannot be read."""


def lines_of(name: str, may_be_document: bool = False) -> Iterator[str]:
    """`-` is standard input. Of a line longer than LONGEST_LINE, only that much is given.

    The lines of what may be one JSON document can be as long as LARGEST_DOCUMENT.
    """
    try:
        file = nullcontext(sys.stdin.buffer) if name == "-" else Path(name).open("rb")  # noqa: SIM115
    except OSError as error:
        raise LogError(f"{name}: {error.strerror}") from None
    with file as stream:
        try:
            text = _as_text(name, stream)
            line = text.readline(LONGEST_LINE)
            is_json = may_be_document and _DOCUMENT_START.match(line)
            longest = LARGEST_DOCUMENT + 1 if is_json else LONGEST_LINE
            if is_json and not line.endswith("\n"):
                line += text.readline(longest - len(line))
            if line.endswith("}\n"):
                # It is the first of many JSON lines.
                longest = LONGEST_LINE
            while line:
                yield line.rstrip("\n")
                while len(line) >= longest and not line.endswith("\n"):
                    line = text.readline(longest)
                line = text.readline(longest)
        except _BROKEN as error:
            raise CutShort(str(error)) from None


def _as_text(name: str, stream: Any) -> io.TextIOWrapper:
    for magic, decompress in _DECOMPRESSORS.items():
        if stream.peek(8).startswith(magic):
            stream = decompress(stream)
            break
    start = stream.peek(8)[:8]
    for magic, what in _NOT_TEXT.items():
        if start.startswith(magic):
            raise LogError(f"{name} is {what}")
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif start.count(0) == 4 and not (any(start[::2]) and any(start[1::2])):
        encoding = "utf-16-le" if start[0] else "utf-16-be"
    else:
        # Keys are only compared, so bytes of any code page will do.
        return io.TextIOWrapper(stream, "utf-8-sig", "surrogateescape")
    return io.TextIOWrapper(stream, encoding, "replace")
