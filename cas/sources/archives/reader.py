"""One pass over an archive. Reading, decompressing and the caller's work each have a thread."""

import logging
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from itertools import chain
from typing import TypeVar

import trio

from cas.errors import (
    CorruptError,
    DiskError,
    DiskFullError,
    InputError,
    UnsupportedError,
    is_disk_full,
)
from cas.fetching.context import FetchContext
from cas.sources.archives.ar import ar_members
from cas.sources.archives.cpio import cpio_members
from cas.sources.archives.inputs import Input, LocalFile
from cas.sources.archives.libarchive import iso_as_tar, seven_zip_as_tar
from cas.sources.archives.members import ByteStream, Kind, Member, check_count, check_expansion
from cas.sources.archives.recognise import Format, report_no_archive
from cas.sources.archives.tar import HEADER_BYTES, is_tar, tar_members
from cas.sources.archives.wrappers import decompressed_name, wrapper_of
from cas.sources.archives.zip import TAIL_BYTES, ends_as_zip, zip_members
from cas.tree import DEFAULT_MTIME_NS
from cas.util.chunks import file_chunks
from cas.util.threads import ThreadedChunks, read_ahead, run_blocking

log = logging.getLogger(__name__)

T = TypeVar("T")

# Recorded with each tree, and raised whenever an archive comes to give another one.
READER_VERSION = 2

_MAY_BE_COMPRESSED = (Format.TAR, Format.CPIO, Format.COMPRESSED_FILE)


class ArchiveReader:
    """Hands an archive's members to a worker thread, within the limits."""

    def __init__(
        self, source: Input, kind: Format, head: bytes, file_name: bytes, context: FetchContext
    ) -> None:
        """`head` is what has been read from `source` already."""
        self._source = source
        self.kind = kind
        self._head = head
        self._file_name = file_name
        self._context = context
        self.wrapper = wrapper_of(head, file_name) if kind in _MAY_BE_COMPRESSED else None
        self._bytes_read = 0
        self._held = ExitStack()  # The worker thread's files and child processes.

    async def run(self, work: Callable[[Iterator[Member]], T], watch: Callable[[bytes], None]) -> T:
        """`watch` sees every raw chunk, provided that `work` takes every member."""
        nursery = self._context.nursery
        with ExitStack() as exits:
            ahead = exits.enter_context(read_ahead(nursery, self._source.read))
            chunks = raw = self._watched(chain([self._head], ahead), watch)
            if self.wrapper and not self.wrapper.is_program:
                plain = ThreadedChunks(_then_drain(self.wrapper.decompress(raw), raw))
                chunks = exits.enter_context(read_ahead(nursery, lambda: anext(plain, b"")))

            def in_thread() -> T:
                with self._held:
                    return work(self._limited(self._members(chunks)))

            try:
                return await run_blocking(in_thread, abandon=True)
            except (CorruptError, InputError, UnsupportedError) as error:
                # No longer a CorruptError: the archive itself is at fault, so asking again is vain.
                raise InputError(f"cannot unpack {self._source.name}: {error}") from None

    def _watched(self, chunks: Iterable[bytes], watch: Callable[[bytes], None]) -> Iterator[bytes]:
        for chunk in chunks:
            self._bytes_read += len(chunk)
            watch(chunk)
            yield chunk

    def _members(self, chunks: Iterator[bytes]) -> Iterator[Member]:
        if self.wrapper and self.wrapper.is_program:
            chunks = _then_drain(self._holding(self.wrapper.decompress(chunks)), chunks)
        stream = self._stream(chunks)
        match self.kind:
            case Format.FILE:
                yield _file(self._file_name, self._source.size or 0, chunks)
            case Format.COMPRESSED_FILE:
                yield _file(decompressed_name(self._file_name), 0, stream.rest())
            case Format.TAR:
                is_whole = bool(self.wrapper and self.wrapper.marks_its_end)
                yield from tar_members(stream, is_whole=is_whole)
                self._finish(stream, is_tar)
            case Format.CPIO:
                yield from cpio_members(stream)
                self._finish(stream, any)
            case Format.AR:
                yield from ar_members(stream)
            case Format.DEB:
                yield from self._deb_members(stream)
            case Format.ISO:
                converted = self._holding(iso_as_tar(stream))
                yield from _with_root(self._converted_members(_then_drain(converted, chunks)))
            case Format.SEVEN_ZIP:
                descriptor, _ = self._on_disk(chunks)
                yield from self._converted_members(self._holding(seven_zip_as_tar(descriptor)))
            case Format.ZIP | Format.ZIP_OR_FILE:
                yield from self._zip_members(*self._on_disk(chunks))

    def _holding(self, chunks: Generator[T, None, None]) -> Iterator[T]:
        return self._held.enter_context(closing(chunks))

    def _limited(self, members: Iterator[Member]) -> Iterator[Member]:
        """By what the members say of themselves, which stops a bomb before it is read."""
        content_bytes = 0
        for count, member in enumerate(members, 1):
            content_bytes += member.size
            check_count(count)
            self._check_expansion(content_bytes)
            yield member

    def _stream(self, chunks: Iterator[bytes]) -> ByteStream:
        def limited() -> Iterator[bytes]:
            size = 0
            for chunk in chunks:
                trio.from_thread.check_cancelled()
                self._check_expansion(size := size + len(chunk))
                yield chunk

        return ByteStream(limited())

    def _check_expansion(self, unpacked_bytes: int) -> None:
        check_expansion(unpacked_bytes, self._source.size or self._bytes_read)

    def _finish(self, stream: ByteStream, is_archive: Callable[[bytes], bool]) -> None:
        """The compressor's own check comes last."""
        while (block := stream.peek(HEADER_BYTES)) and block.count(0) == len(block):
            stream.read(len(block))
        if block and is_archive(block):
            log.warning("leaving out what follows the end of the archive in %s", self._source.name)
        _drain(stream.rest())

    def _converted_members(self, chunks: Iterator[bytes]) -> Iterator[Member]:
        yield from tar_members(stream := self._stream(chunks))
        _drain(stream.rest())

    def _deb_members(self, stream: ByteStream) -> Iterator[Member]:
        """The files that the package installs."""
        for part in ar_members(stream):
            if part.path.startswith(b"data.tar"):
                data = ByteStream(
                    iter([part.content] if isinstance(part.content, bytes) else part.content)
                )
                wrapper, chunks = wrapper_of(data.peek(HEADER_BYTES), part.path), data.rest()
                yield from self._converted_members(
                    self._holding(wrapper.decompress(chunks)) if wrapper else chunks
                )
                return _drain(stream.rest())
        raise CorruptError("the package has no data.tar")

    def _zip_members(self, descriptor: int, size: int) -> Iterator[Member]:
        read_from = partial(file_chunks, descriptor)
        if self.kind is Format.ZIP or ends_as_zip(b"".join(read_from(max(0, size - TAIL_BYTES)))):
            yield from zip_members(read_from, size)
        else:
            report_no_archive(self._source, self._file_name, self._head)
            yield _file(self._file_name, size, read_from(0))

    def _on_disk(self, chunks: Iterator[bytes]) -> tuple[int, int]:
        """A descriptor and a size, for a format whose index is at the end."""
        try:
            if isinstance(self._source, LocalFile):
                descriptor = os.dup(self._source.descriptor)
                self._held.callback(os.close, descriptor)
                return descriptor, sum(map(len, chunks))
            folders = self._context.cache.folders
            folder = self._held.enter_context(folders.scratch(self._source.size or 0))
            with folders.receiving(), (folder / "archive").open("wb") as spool:
                spool.writelines(chunks)
            descriptor = os.open(folder / "archive", os.O_RDONLY)
            self._held.callback(os.close, descriptor)
            return descriptor, self._bytes_read
        except OSError as error:
            kind = DiskFullError if is_disk_full(error) else DiskError
            raise kind(f"cannot keep {self._source.name} on disk: {error.strerror}") from None


def _file(name: bytes, size: int, chunks: Iterator[bytes]) -> Member:
    return Member(name, Kind.FILE, 0o644, DEFAULT_MTIME_NS, size, chunks)


def _with_root(members: Iterator[Member]) -> Iterator[Member]:
    """Every image has its root. bsdtar takes one that it cannot read for an empty tar."""
    if (root := next(members, None)) is None:
        raise CorruptError("the ISO 9660 image is truncated or damaged")
    return chain([root], members)


def _drain(chunks: Iterator[bytes]) -> None:
    for _ in chunks:
        pass


def _then_drain(chunks: Iterator[bytes], source: Iterator[bytes]) -> Iterator[bytes]:
    """A checksum covers whatever follows the compressed data too."""
    yield from chunks
    _drain(source)
