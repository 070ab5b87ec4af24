"""A file by path or URL, read once from front to back."""

import os
import re
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import aclosing
from functools import partial
from itertools import chain
from pathlib import Path
from stat import S_ISREG
from typing import TypeVar
from urllib.parse import unquote_to_bytes

from cas.errors import InputError, NotFoundError
from cas.fetching.context import FetchContext
from cas.fetching.threads import read_ahead, run_blocking
from cas.http.download import Download
from cas.http.web import Location, Web, split_url
from cas.origins.archives.inputs import file_chunks
from cas.text import quoted, redacted, without_user
from cas.tree import File

T = TypeVar("T")

Place = Path | Location
Work = Callable[[Iterator[bytes]], T]  # Runs in a worker thread.

_READ_BYTES = 1 << 20
_SCHEME = re.compile(r"([a-z][a-z0-9+.-]*)://", re.I)


def place_of(text: str, base: Path) -> Place:
    """A relative path starts at `base`."""
    scheme = match[1].lower() if (match := _SCHEME.match(text)) else ""
    if scheme in ("http", "https"):
        return Location(scheme + text[len(scheme) :])
    if scheme == "file":
        text = os.fsdecode(unquote_to_bytes(split_url(text).path))
    if scheme not in ("", "file") or "\0" in text:
        raise InputError(f"{quoted(redacted(text))} is neither a path nor an HTTP URL")
    return base / os.path.expanduser(text)


def below(place: Place, name: str) -> Place:
    if isinstance(place, Path):
        return place / name
    parts = split_url(place.url)
    return Location(parts._replace(path=f"{parts.path.rstrip('/')}/{name}").geturl())


def public_url(location: Location) -> str:
    """For files that get published: without the parts that can hold a secret."""
    return split_url(without_user(location.url))._replace(query="").geturl()


def path_chunks(path: Path) -> Iterator[bytes]:
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            if not S_ISREG(os.fstat(descriptor).st_mode):
                raise InputError(f"{path} is not a regular file")
            yield from file_chunks(descriptor, 0)
        finally:
            os.close(descriptor)
    except OSError as error:
        is_absent = isinstance(error, FileNotFoundError | NotADirectoryError)
        kind = NotFoundError if is_absent else InputError
        raise kind(f"cannot read {path}: {error.strerror}") from None


def joined(limit: int, name: str, chunks: Iterable[bytes]) -> bytes:
    pieces, size = [], 0
    for chunk in chunks:
        size += len(chunk)
        if size > limit:
            raise InputError(f"{name} is larger than the limit of {limit:,} bytes")
        pieces.append(chunk)
    return b"".join(pieces)


def counted(chunks: Iterable[bytes], advance: Callable[[int], None]) -> Iterator[bytes]:
    for chunk in chunks:
        advance(len(chunk))
        yield chunk


async def _feed(read: Callable[[], Awaitable[bytes]], work: Work[T], context: FetchContext) -> T:
    """Give `work` what `read` gives, until that is nothing."""
    with read_ahead(context.nursery, read) as chunks:
        return await run_blocking(partial(work, chunks), abandon=True)


async def consume_file(file: File, work: Work[T], context: FetchContext) -> T:
    """As `PlaceReader.consume`, for a file in a tree."""
    offsets = iter(range(0, file.size, _READ_BYTES))

    async def read() -> bytes:
        start = next(offsets, file.size)
        extents = file.extents(start, start + _READ_BYTES)
        return b"".join([await file.blobs.read(*extent) for extent in extents])

    return await _feed(read, work, context)


class PlaceReader:
    def __init__(self, context: FetchContext, web: Web | None = None) -> None:
        self._context = context
        self._web = web or context.shared(PlaceReader, partial(Web, context))

    async def consume(self, place: Place, work: Work[T]) -> T:
        """If the file is not there, `work` is not called."""
        if isinstance(place, Path):

            def from_disk() -> T:
                chunks = path_chunks(place)
                return work(chain([next(chunks, b"")], chunks))

            return await run_blocking(from_disk, abandon=True)
        async with aclosing(Download(self._web, place, self._context)) as download:
            await download.start({})
            first = await download.read()
            if len(first) == download.size:  # Most are, and then need no second task.
                return await run_blocking(partial(work, iter([first])), abandon=True)
            return await _feed(download.read, lambda on: work(chain([first], on)), self._context)

    async def read(self, place: Place, limit: int) -> bytes:
        return await self.consume(place, partial(joined, limit, str(place)))
