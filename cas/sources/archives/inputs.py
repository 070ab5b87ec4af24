"""Where the bytes of an archive come from: a URL or a local file."""

import os
import stat
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

import trio

from cas.clients.http.download import Download
from cas.clients.http.encodings import Decoding
from cas.clients.http.session import HttpSession, Location
from cas.clients.http.versions import Version
from cas.errors import CasError, InputError, NotFoundError, UnsupportedError
from cas.fetching.context import FetchContext
from cas.fetching.integrity import ChecksumError
from cas.fetching.retry import on_disk
from cas.util.chunks import CHUNK_BYTES

T = TypeVar("T")


class Input(Protocol):
    """One pass over one version of the content."""

    name: str
    version: Version
    size: int | None
    takes_ranges: bool

    async def start(self, known: Mapping[str, str], first_bytes: int | None = None) -> bool: ...
    async def read(self) -> bytes: ...
    async def aclose(self) -> None: ...


class LocalFile:
    """The `Input` for a path. Every call on it is in a thread, as its filesystem may stall."""

    takes_ranges = False

    def __init__(self, path: Path, timeout: float) -> None:
        self.name = str(path)
        self.version: Version = {}
        self.size: int | None = None
        self.descriptor = -1
        self._position = 0
        self._timeout = timeout

    async def start(self, known: Mapping[str, str], first_bytes: int | None = None) -> bool:
        await self._on_disk(self._open)
        return self.version != known

    async def read(self) -> bytes:
        return await self._on_disk(self._read)

    async def _on_disk(self, function: Callable[[], T]) -> T:
        try:
            return await on_disk(function, self._timeout, self.name)
        except OSError as error:
            kind = NotFoundError if isinstance(error, FileNotFoundError) else InputError
            raise kind(f"cannot read {self.name}: {error.strerror}") from None

    def _open(self) -> None:
        self.descriptor = os.open(self.name, os.O_RDONLY | os.O_NONBLOCK)
        if not stat.S_ISREG((status := os.fstat(self.descriptor)).st_mode):
            raise InputError(f"{self.name} is neither a directory nor a regular file")
        self.size, self.version = status.st_size, _version(status)

    def _read(self) -> bytes:
        chunk = os.pread(self.descriptor, CHUNK_BYTES, self._position)
        self._position += len(chunk)
        if not chunk and _version(os.fstat(self.descriptor)) != self.version:
            raise CasError(f"{self.name} changed while it was being read; try again")
        return chunk

    async def aclose(self) -> None:
        if self.descriptor >= 0:
            # Not waited for: closing asks the filesystem too.
            trio.lowlevel.start_thread_soon(partial(os.close, self.descriptor), lambda _: None)
            self.descriptor = -1


def _version(status: os.stat_result) -> Version:
    marks = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return {"stat": " ".join(map(str, marks))}


def open_input(
    address: Location | Path,
    session: HttpSession,
    context: FetchContext,
    decoding: Decoding = Decoding.AUTO,
) -> AbstractAsyncContextManager[Input]:
    if isinstance(address, Path):
        return aclosing(LocalFile(address, context.timeout))
    return aclosing(Download(session, address, context, decoding=decoding))


class Opener:
    """Opens an `Input` for each pass over an address."""

    def __init__(
        self, address: Location | Path, session: HttpSession, context: FetchContext
    ) -> None:
        self._open = partial(open_input, address, session, context)
        self._decoding = Decoding.AUTO
        self._latest: Input | None = None

    @asynccontextmanager
    async def __call__(self) -> AsyncIterator[Input]:
        async with self._open(self._decoding) as source:
            self._latest = source
            yield source

    async def with_either_decoding(self, fetch: Callable[[], Awaitable[T]]) -> T:
        """A checksum tells better than any guess whether a Content-Encoding is part of the file."""
        try:
            return await fetch()
        except ChecksumError:
            if isinstance(self._latest, Download) and self._latest.other_decoding:
                self._decoding = self._latest.other_decoding
                with suppress(ChecksumError, InputError, UnsupportedError):
                    return await fetch()
                self._decoding = Decoding.AUTO
            raise
