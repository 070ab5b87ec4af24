"""Where the bytes of an archive come from: a URL or a local file."""

import os
import stat
from collections.abc import AsyncIterator, Mapping
from contextlib import aclosing, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Protocol

from cas.clients.http.download import Download, Version
from cas.clients.http.session import HttpSession, Location, split_url
from cas.errors import CasError, InputError, NotFoundError
from cas.fetching.context import FetchContext
from cas.util.threads import run_blocking

_READ_BYTES = 1 << 20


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
    takes_ranges = False

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self.version: Version = {}
        self.size: int | None = None
        self.descriptor = -1
        self._position = 0

    async def start(self, known: Mapping[str, str], first_bytes: int | None = None) -> bool:
        try:
            self.descriptor = await run_blocking(
                partial(os.open, self.name, os.O_RDONLY | os.O_NONBLOCK)
            )
        except OSError as error:
            kind = NotFoundError if isinstance(error, FileNotFoundError) else InputError
            raise kind(f"cannot read {self.name}: {error.strerror}") from None
        if not stat.S_ISREG(os.fstat(self.descriptor).st_mode):
            raise InputError(f"{self.name} is neither a directory nor a regular file")
        self.size, self.version = os.fstat(self.descriptor).st_size, self._version()
        return self.version != known

    def _version(self) -> Version:
        status = os.fstat(self.descriptor)
        marks = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        return {"stat": " ".join(map(str, marks))}

    async def read(self) -> bytes:
        try:
            chunk = await run_blocking(
                partial(os.pread, self.descriptor, _READ_BYTES, self._position)
            )
        except OSError as error:
            raise CasError(f"cannot read {self.name}: {error.strerror}") from None
        self._position += len(chunk)
        if not chunk and self._version() != self.version:
            raise CasError(f"{self.name} changed while it was being read; try again")
        return chunk

    async def aclose(self) -> None:
        if self.descriptor >= 0:
            os.close(self.descriptor)
            self.descriptor = -1


def wants_decoding(location: Location) -> bool:
    """Servers often label a .gz file as encoded. That is still the file, with its checksum."""
    return not split_url(location.url).path.lower().endswith("gz")


@asynccontextmanager
async def open_input(
    address: Location | Path, session: HttpSession, context: FetchContext
) -> AsyncIterator[Input]:
    source = (
        LocalFile(address)
        if isinstance(address, Path)
        else Download(session, address, context, decode=wants_decoding(address))
    )
    async with aclosing(source):
        yield source
