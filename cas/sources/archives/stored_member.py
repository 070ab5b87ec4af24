"""A large member of a zip that is not compressed, and so can be read by range."""

from collections.abc import Iterable

from zlib_ng import zlib_ng

from cas.cache.blocks import BLOCK_BYTES
from cas.digest import Digest
from cas.errors import CorruptError
from cas.sources.archives.pieces import Pieces
from cas.sources.archives.zip import LOCAL_HEADER_BYTES, ZipEntry, crc_failure, data_start
from cas.tree import Deferred, File, Guess


class StoredMember(Deferred):
    """Its header tells where it starts. It is also its own reader, which adds up the CRC."""

    is_link = False
    key: Digest

    def __init__(self, pieces: Pieces, entry: ZipEntry) -> None:
        self.fetcher = self._pieces = pieces
        self.key = pieces.span(entry.start, LOCAL_HEADER_BYTES).piece(0)
        self.mode, self.mtime_ns, self.size = entry.member[2:5]
        self._entry = entry
        self._file: File | None = None
        self._crcs: dict[Digest, int] = {}
        self._failure: CorruptError | None = None

    @property
    def fingerprint(self) -> bytes:
        return b"z0 %o %d %d" % (self.mode, self._entry.member.size, self._entry.crc)

    @property
    def weight(self) -> int:
        return self.key.size  # All that a guess fetches, or that a read commits to.

    def peek(self) -> File | None:
        return self._file

    async def resolve(self) -> File:
        start = data_start(await self._pieces.read(self.key, 0, self.key.size), self._entry)
        span = self._pieces.span(start, self._entry.member.size)
        self._file = File(self, span, self.mode, self.mtime_ns)
        return self._file

    async def read(self, piece: Digest, offset: int, length: int) -> bytes:
        """The read that reaches the last unseen piece fails on a wrong CRC, as do all later."""
        if piece not in self._crcs:
            self._crcs[piece] = zlib_ng.crc32(await self._pieces.read(piece, 0, piece.size))
            self._check()
        if self._failure:
            raise CorruptError(*self._failure.args)
        return await self._pieces.read(piece, offset, length)

    def _check(self) -> None:
        assert self._file
        if len(self._crcs) * BLOCK_BYTES >= self._file.size:
            crc = 0
            for piece, _, size in self._file.extents(0, self._file.size):
                crc = zlib_ng.crc32_combine(crc, self._crcs[piece], size)
            self._failure = None if crc == self._entry.crc else crc_failure(self._entry)

    def is_local(self, piece: Digest) -> bool:
        return self._pieces.is_local(piece)

    async def prefetch(self, pieces: Iterable[Digest], guess: Guess | None = None) -> None:
        await self._pieces.prefetch(pieces, guess)
