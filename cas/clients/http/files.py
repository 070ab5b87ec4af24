"""A file by path or URL, read once from front to back."""

import os
import re
from collections.abc import Awaitable, Callable, Iterator
from contextlib import aclosing
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote_to_bytes

from cas.clients.http.download import Download
from cas.clients.http.session import HttpSession, Location, split_url
from cas.errors import InputError
from cas.fetching.context import FetchContext
from cas.tree import File
from cas.util.chunks import joined, path_chunks
from cas.util.text import quoted, redacted, without_user
from cas.util.threads import read_ahead, run_blocking

T = TypeVar("T")

PathOrUrl = Path | Location
Work = Callable[[Iterator[bytes]], T]  # Runs in a worker thread.

_READ_BYTES = 1 << 20
_SCHEME = re.compile(r"([a-z][a-z0-9+.-]*)://", re.I)


def path_or_url(text: str, base: Path) -> PathOrUrl:
    """A relative path starts at `base`."""
    scheme = match[1].lower() if (match := _SCHEME.match(text)) else ""
    if scheme in ("http", "https"):
        return Location(scheme + text[len(scheme) :])
    if scheme == "file":
        text = os.fsdecode(unquote_to_bytes(split_url(text).path))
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


async def _feed(read: Callable[[], Awaitable[bytes]], work: Work[T], context: FetchContext) -> T:
    """Give `work` what `read` gives, until that is nothing."""
    with read_ahead(context.nursery, read) as chunks:
        return await run_blocking(partial(work, chunks), abandon=True)


async def consume_file(file: File, work: Work[T], context: FetchContext) -> T:
    """As `FileReader.consume`, for a file in a tree."""
    offsets = iter(range(0, file.size, _READ_BYTES))

    async def read() -> bytes:
        start = next(offsets, file.size)
        extents = file.extents(start, start + _READ_BYTES)
        return b"".join([await file.blobs.read(*extent) for extent in extents])

    return await _feed(read, work, context)


class FileReader:
    def __init__(self, context: FetchContext, session: HttpSession | None = None) -> None:
        self._context = context
        self._session = session or context.shared(FileReader, partial(HttpSession, context))

    async def consume(self, place: PathOrUrl, work: Work[T]) -> T:
        """If the file is not there, `work` is not called."""
        if isinstance(place, Path):

            def from_disk() -> T:
                chunks = path_chunks(place)
                return work(chain([next(chunks, b"")], chunks))

            return await run_blocking(from_disk, abandon=True)
        async with aclosing(Download(self._session, place, self._context)) as download:
            await download.start({})
            first = await download.read()
            if len(first) == download.size:  # Most are, and then need no second task.
                return await run_blocking(partial(work, iter([first])), abandon=True)
            return await _feed(download.read, lambda on: work(chain([first], on)), self._context)

    async def read(self, place: PathOrUrl, limit: int) -> bytes:
        return await self.consume(place, partial(joined, limit, str(place)))
