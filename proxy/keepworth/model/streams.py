"""Bodies read from files, or put together from other bodies."""

from collections import deque
from collections.abc import Iterable

from keepworth.model.checksums import BodyDigest
from keepworth.model.entry import BodyFile
from keepworth.model.messages import OriginError, Stream
from keepworth.rules.reasons import Reason


class Chain:
    """Its links, one after another."""

    def __init__(self, links: Iterable[bytes | Stream]) -> None:
        self.links = deque(links)

    async def read(self) -> bytes:
        while self.links:
            link = self.links[0]
            if isinstance(link, bytes):
                self.links.popleft()
                if link:
                    return link
            elif piece := await link.read():
                return piece
            else:
                self.links.popleft()
                link.close()
        return b""

    def close(self) -> None:
        while self.links:
            link = self.links.popleft()
            if not isinstance(link, bytes):
                link.close()


def as_stream(body: bytes | Stream) -> Stream:
    return Chain([body]) if isinstance(body, bytes) else body


class FileReader:
    def __init__(self, file: BodyFile, start: int, stop: int) -> None:
        self._file: BodyFile | None = file
        self._position = start
        self._stop = stop

    async def read(self) -> bytes:
        if self._file is None or self._position >= self._stop:
            return b""
        try:
            piece = await self._file.read(self._position, self._stop)
        except OSError:
            raise OriginError(502, Reason.DISK_ERROR, "The stored body cannot be read.") from None
        self._position += len(piece)
        return piece

    def close(self) -> None:
        self._file = None


class Digesting:
    def __init__(self, source: Stream, digest: BodyDigest) -> None:
        self._source, self._digest = source, digest

    async def read(self) -> bytes:
        self._digest.add(piece := await self._source.read())
        return piece

    def close(self) -> None:
        self._source.close()
