"""CRC-32. zlib-ng's gives the same values in a quarter of the time, where it has a wheel."""

from collections.abc import Callable

crc32: Callable[..., int]
try:
    from zlib_ng.zlib_ng import crc32
except ImportError:
    from zlib import crc32

__all__ = ["BodyDigest", "crc32"]


class BodyDigest:
    """Tells bodies apart as they pass, without keeping them."""

    __slots__ = ("_crc", "_tail", "is_complete", "length")

    def __init__(self) -> None:
        self._crc = self.length = 0
        self._tail = b""
        self.is_complete = False

    def add(self, piece: bytes) -> None:
        """An empty piece is the end."""
        self._crc, self._tail = crc32(piece, self._crc), (self._tail + piece[-8:])[-8:]
        self.length += len(piece)
        self.is_complete = not piece

    def value(self, is_gzip: bool = False) -> int:
        return digest_of(self._tail, True) if is_gzip else self._crc | self.length % 2**32 << 32


def digest_of(body: bytes, is_gzip: bool) -> int:
    """gzip ends with this same digest of what it holds, while its other bytes may be random."""
    return int.from_bytes(body[-8:], "little") if is_gzip else crc32(body) | len(body) << 32
