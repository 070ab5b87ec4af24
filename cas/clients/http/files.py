"""A file by path or URL, read once from front to back."""

import os
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import aclosing, asynccontextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TypeVar

from cas.clients.http.download import Download, chunks_from
from cas.clients.http.session import HttpSession, Location
from cas.errors import InputError
from cas.fetching.context import FetchContext
from cas.fetching.retry import on_disk
from cas.tree import File
from cas.util.chunks import CHUNK_BYTES, joined, path_chunks
from cas.util.text import quoted, redacted, without_user
from cas.util.threads import read_ahead, run_blocking
from cas.util.urls import path_of_file_url, scheme_of, split_url

T = TypeVar("T")

PathOrUrl = Path | Location
Work = Callable[[Iterator[bytes]], T]  # Runs in a worker thread.

_AHEAD_BYTES = 32 << 20


def path_or_url(text: str, base: Path) -> PathOrUrl:
    """A relative path starts at `base`."""
    scheme = scheme_of(text)
    if scheme in ("http", "https"):
        return Location(scheme + text[len(scheme) :])
    if scheme == "file":
        text = path_of_file_url(text)
    if scheme not in ("", "file") or "\0" in text:
        raise InputError(f"{quoted(redacted(text))} is neither a path nor an HTTP URL")
    return base / os.path.expanduser(text)


def below(place: PathOrUrl, name: str) -> PathOrUrl:
    if isinstance(place, Path):
        return place / name
    parts = split_url(place.url)
    return Location(parts._replace(path=f"{parts.path.rstrip('/')}/{name}").geturl())


def public_url(location: Location) -> str:
    """For files that get published: without the parts that can hold a secret."""
    return split_url(without_user(location.url))._replace(query="").geturl()


async def consume_file(file: File, work: Work[T], context: FetchContext) -> T:
    """As `FileReader.consume`, for a file in a tree."""
    offsets = iter(range(0, file.size, CHUNK_BYTES))
    window = min(context.cache.size // 4, _AHEAD_BYTES) if file.is_ranged else 0

    async def read() -> bytes:
        offset = next(offsets, file.size)
        await file.blobs.prefetch(each.blob for each in file.extents(offset, offset + window))
        return await file.read(offset, CHUNK_BYTES)

    with read_ahead(context.nursery, read) as c:
        return await run_blocking(work, c, abandon=True)


class FileReader:
    """Reads a file that may be on the disk or on a server."""

    def __init__(self, context: FetchContext, session: HttpSession | None = None) -> None:
        self._context = context
        self._session = session or context.shared(FileReader, partial(HttpSession, context))

    @asynccontextmanager
    async def open(self, place: PathOrUrl, offset: int = 0) -> AsyncIterator[Iterator[bytes]]:
        """Its chunks, for a worker thread. From an offset, the caller has to check them."""
        if isinstance(place, Path):
            chunks = path_chunks(place, offset)
            first = await on_disk(lambda: next(chunks, b""), self._context.timeout, place)
            yield chain([first], chunks)
        elif offset:
            async with chunks_from(self._session, place, offset, None) as rest:
                yield rest.blocking
        else:
            async with aclosing(Download(self._session, place, self._context)) as download:
                await download.start({})
                if len(first := await download.read()) == download.size:
                    yield iter([first])  # Most are, and then need no second task.
                    return
                with read_ahead(self._context.nursery, download.read) as chunks:
                    yield chain([first], chunks)

    async def consume(self, place: PathOrUrl, work: Work[T]) -> T:
        """If the file is not there, `work` is not called."""
        async with self.open(place) as chunks:
            return await run_blocking(work, chunks, abandon=True)

    async def read(self, place: PathOrUrl, limit: int) -> bytes:
        return await self.consume(place, partial(joined, limit, str(place)))
