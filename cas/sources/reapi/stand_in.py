"""Reads the files of a server's tree from their origin, while the server is down."""

import logging
from collections import defaultdict
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Sequence
from contextlib import aclosing, suppress
from functools import partial
from typing import Any

import trio

from cas.cache.blocks import BLOCK_BYTES
from cas.clients.reapi.directories import ReapiDirectory
from cas.clients.reapi.liveness import Liveness
from cas.digest import Digest
from cas.errors import CasError, NotFoundError
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher
from cas.fetching.origin import Origin, Replica
from cas.fetching.retry import first_success
from cas.tree import Deferred, Directory, Entry, File, Guess, Listing, Prefetcher
from cas.util.tasks import SharedTasks

log = logging.getLogger(__name__)

OpenOrigin = Callable[[], Awaitable[Directory]]


class _SameFiles(Origin[Digest]):
    """Gives a blob as the file that has its path in the origin's tree. The engine checks it."""

    name = "the origin"
    is_derived = True

    def __init__(self, served: Directory, open_origin: OpenOrigin, context: FetchContext) -> None:
        self._served = served
        self._open_origin = open_origin
        self._cache = context.cache
        self._opening: SharedTasks[None, None] = SharedTasks(context.nursery)
        self._root: Directory | None = None
        self._paths: dict[Digest, tuple[bytes, bytes]] = {}  # The directory, and the name in it.
        self._listings: dict[bytes, Listing] = {}  # The origin's.

    async def _open(self) -> None:
        root, pending = await self._open_origin(), [(b"", self._served)]
        while pending:
            path, directory = pending.pop()
            if isinstance(directory, ReapiDirectory) and directory.digest not in self._cache:
                continue
            for name, entry in await directory.list():
                if isinstance(entry, Directory):
                    pending.append((path + b"/" + name, entry))
                elif isinstance(entry, File) and isinstance(entry.content, Digest):
                    self._paths[entry.content] = path, name
            await trio.lowlevel.checkpoint()
        self._root = root

    async def entry_for(self, digest: Digest) -> Entry | None:
        if self._root is None:
            await self._opening.join(None, self._open).wait()
        return await self._entry_at(*self._paths[digest]) if digest in self._paths else None

    async def _entry_at(self, path: bytes, name: bytes) -> Entry | None:
        if path not in self._listings:
            above, _, own = path.rpartition(b"/")
            directory = await self._entry_at(above, own) if path else self._root
            if not isinstance(directory, Directory):
                return None
            self._listings[path] = await directory.list()
        return self._listings[path].get(name)

    async def replicas(self, key: Digest) -> Sequence[Replica]:
        entry = await self.entry_for(key)
        file = await entry.resolve() if isinstance(entry, Deferred) else entry
        if not isinstance(file, File):
            raise NotFoundError("it is not known as a file of the origin")

        async def chunks(offset: int) -> AsyncGenerator[bytes, None]:
            for start in range(offset, file.size, BLOCK_BYTES):
                yield await file.read(start, BLOCK_BYTES)

        return [Replica(self.name, lambda offset: aclosing(chunks(offset)))]


class StandIn:
    """A `BlobReader` that asks the server, and the origin too once the server is down."""

    def __init__(self, blobs: Fetcher[Digest], liveness: Liveness, context: FetchContext) -> None:
        self._blobs = blobs
        self._liveness = liveness
        self._context = context
        self._origin: tuple[_SameFiles, Fetcher[Digest]] | None = None
        self._is_standing_in = False

    def follow(self, served: Directory, open_origin: OpenOrigin) -> None:
        """`open_origin` gives the same tree as `served`, without the server."""
        files = _SameFiles(served, open_origin, self._context)
        self._origin = files, Fetcher(files, self._context)

    def is_local(self, digest: Digest) -> bool:
        return self._blobs.is_local(digest)

    async def read(self, digest: Digest, offset: int, length: int) -> bytes:
        is_cached = digest.size <= BLOCK_BYTES and digest in self._context.cache
        if is_cached or self._origin is None or self._context.offline:
            return await self._blobs.read(digest, offset, length)
        direct = self._origin[1]

        async def from_origin() -> bytes:
            data = await direct.read(digest, offset, length)
            if (outage := self._liveness.outage) and not self._is_standing_in:
                log.warning("files come from the origin for now: %s", outage)
            self._is_standing_in = outage is not None
            return data

        from_server = partial(self._blobs.read, digest, offset, length)
        return await first_success([from_server, from_origin], self._liveness.wait_until_down)

    async def prefetch(self, digests: Iterable[Digest], guess: Guess | None = None) -> None:
        if self._origin is None or self._liveness.outage is None:
            return await self._blobs.prefetch(digests, guess)
        keys: dict[Prefetcher[Any], list[object]] = defaultdict(list)
        with suppress(CasError):  # A reader that needs them will meet the failure.
            for digest in digests:
                if digest not in self._context.cache:
                    entry = await self._origin[0].entry_for(digest)
                    if isinstance(entry, Deferred):
                        keys[entry.fetcher].append(entry.key)
                    elif isinstance(entry, File):
                        keys[entry.blobs] += [each.blob for each in entry.extents(0, entry.size)]
        for fetcher, own in keys.items():
            await fetcher.prefetch(own)  # Not with `guess`, whose owner knows other keys.
        return None
