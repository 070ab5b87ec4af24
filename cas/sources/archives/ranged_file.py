"""A large file that is no archive, on a server that takes ranges."""

from cas.clients.http.ranges import RangeReader
from cas.digest import SHA256, Digest
from cas.sources.archives.pieces import Pieces
from cas.tree import Directory, File, FixedDirectory

_SAMPLE_BYTES = 16 << 10


class RangedFile:
    """One version of it."""

    def __init__(self, name: bytes, reader: RangeReader) -> None:
        self._reader = reader
        pieces = Pieces(reader)
        file = File(pieces, pieces.span(0, reader.size))
        self.root: Directory | None = FixedDirectory({name: file})

    async def load_index(self, known: Digest | None) -> Digest:
        """It has none. Its end stands in, and shows that the server really sends ranges."""
        size = self._reader.size
        return known or SHA256.digest_of(await self._reader.read(size - _SAMPLE_BYTES, size))
