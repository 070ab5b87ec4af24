"""One pass over an archive. Reading, decompressing and the caller's work each have a thread."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import TypeVar

from cas.errors import CorruptError, DiskError, InputError, UnsupportedError
from cas.fetching.context import FetchContext
from cas.sources.archives.inputs import Input, LocalFile
from cas.sources.archives.members import ByteStream, Kind, Member, check_expansion
from cas.sources.archives.recognise import Format
from cas.sources.archives.tar import is_tar, tar_members
from cas.sources.archives.zip import zip_members
from cas.tree import DEFAULT_MTIME_NS
from cas.util.chunks import file_chunks
from cas.util.compression import decompressor_for
from cas.util.threads import ThreadedChunks, read_ahead, run_blocking

T = TypeVar("T")


class ArchiveReader:
    def __init__(
        self, source: Input, kind: Format, head: bytes, file_name: bytes, context: FetchContext
    ) -> None:
        """`head` is what has been read from `source` already."""
        self._source = source
        self._kind = kind
        self._head = head
        self._file_name = file_name
        self._context = context
        self._bytes_read = 0

    async def run(self, work: Callable[[Iterator[Member]], T], watch: Callable[[bytes], None]) -> T:
        """`watch` sees every raw chunk, provided that `work` takes every member."""
        nursery = self._context.nursery
        with ExitStack() as exits:
            chunks = exits.enter_context(read_ahead(nursery, self._source.read))
            raw = self._watched(chain([self._head], chunks), watch)
            if self._kind is Format.ZIP:
                members = self._zip_members(raw)
            elif self._kind is Format.FILE:
                size = self._source.size or 0
                members = iter(
                    [Member(self._file_name, Kind.FILE, 0o644, DEFAULT_MTIME_NS, size, raw)]
                )
            elif decompress := not is_tar(self._head) and decompressor_for(self._head):
                plain = ThreadedChunks(_then_drain(decompress(raw), raw))
                ahead = read_ahead(nursery, lambda: anext(plain, b""))
                members = self._tar_members(exits.enter_context(ahead))
            else:
                members = self._tar_members(raw)
            try:
                return await run_blocking(partial(work, members), abandon=True)
            except (CorruptError, InputError, UnsupportedError) as error:
                # No longer a CorruptError: the archive itself is at fault, so asking again is vain.
                raise InputError(f"cannot unpack {self._source.name}: {error}") from None

    def _watched(self, chunks: Iterable[bytes], watch: Callable[[bytes], None]) -> Iterator[bytes]:
        for chunk in chunks:
            self._bytes_read += len(chunk)
            watch(chunk)
            yield chunk

    def _tar_members(self, chunks: Iterator[bytes]) -> Iterator[Member]:
        stream, content_bytes = ByteStream(chunks), 0
        for member in tar_members(stream):
            content_bytes += member.size
            self._check_expansion(max(content_bytes, stream.position))
            yield member
        for padding in stream.rest():  # The compressor's own check comes last.
            content_bytes += len(padding)
            self._check_expansion(content_bytes)

    def _check_expansion(self, unpacked_bytes: int) -> None:
        check_expansion(unpacked_bytes, self._source.size or self._bytes_read)

    def _zip_members(self, chunks: Iterator[bytes]) -> Iterator[Member]:
        """Its index is at the end, so it has to be on a disk."""
        with ExitStack() as exits:
            try:
                if isinstance(self._source, LocalFile):
                    descriptor = os.dup(self._source.descriptor)
                    exits.callback(os.close, descriptor)
                    size = sum(map(len, chunks))
                else:
                    folder = exits.enter_context(self._context.cache.folders.scratch())
                    spool = exits.enter_context((folder / "archive.zip").open("w+b"))
                    spool.writelines(chunks)
                    spool.flush()
                    descriptor, size = spool.fileno(), spool.tell()
                yield from zip_members(partial(file_chunks, descriptor), size)
            except OSError as error:
                raise DiskError(
                    f"cannot keep {self._source.name} on disk: {error.strerror}"
                ) from None


def _then_drain(chunks: Iterator[bytes], source: Iterator[bytes]) -> Iterator[bytes]:
    """A checksum covers whatever follows the compressed data too."""
    yield from chunks
    for _ in source:
        pass
