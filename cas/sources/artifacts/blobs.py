"""A store's blobs, each checked by its merkle root."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from cas.clients.http.files import FileReader, PathOrUrl, Work, below
from cas.clients.http.session import Location
from cas.errors import CasError, DeniedError, NotFoundError
from cas.fetching.checks import Check
from cas.fetching.context import FetchContext, Statistics
from cas.fetching.origin import Origin, Replica
from cas.sources.artifacts.delivery import unwrapped
from cas.sources.artifacts.merkle import merkle_check
from cas.sources.artifacts.package import MAX_META_FAR_BYTES, read_package
from cas.util.chunks import joined
from cas.util.threads import ThreadedChunks, run_blocking

T = TypeVar("T")

REQUESTS_AT_ONCE = 8
_PREFIX = b"merkle:"

_DELIVERY_FOLDER = "1"  # By type, and this is the one that stores publish.


def name_of(root: str) -> bytes:
    return _PREFIX + root.encode()


def root_of(name: bytes) -> str:
    return name.removeprefix(_PREFIX).decode()


class StoreBlobs(Origin[bytes]):
    """The folders in which a store may keep its blobs. A blob's name is `merkle:` and its root."""

    needs_network = False

    def __init__(self, folders: Sequence[PathOrUrl], context: FetchContext) -> None:
        self.name = str(folders[0])
        self._counts = context.statistics
        self._reader = FileReader(replace(context, statistics=Statistics()))  # The engine counts.
        # Each with whether it holds delivery blobs. The one that last had a blob is asked first.
        self._folders = [(folder, False) for folder in folders]
        self._folders += [(below(folder, _DELIVERY_FOLDER), True) for folder in folders]

    def describe(self, name: bytes) -> str:
        return f"blob {root_of(name)}"

    def check_for(self, name: bytes, size: int | None) -> Check:
        return merkle_check(root_of(name))

    async def replicas(self, name: bytes) -> Sequence[Replica]:
        return [
            Replica(str(folder), partial(self._open, folder, is_wrapped, name), not is_wrapped)
            for folder, is_wrapped in self._folders
        ]

    @asynccontextmanager
    async def _open(
        self, folder: PathOrUrl, is_wrapped: bool, name: bytes, offset: int = 0
    ) -> AsyncIterator[ThreadedChunks]:
        self._counts.requests += not isinstance(folder, Path)
        try:
            async with self._reader.open(below(folder, root_of(name)), offset) as chunks:
                yield ThreadedChunks(unwrapped(chunks) if is_wrapped else chunks)
        except DeniedError as error:  # Buckets deny what they do not have.
            raise NotFoundError(str(error)) from None
        self._folders = sorted(self._folders, key=lambda each: each[0] is not folder)

    async def consume(self, root: str, work: Work[T]) -> T:
        """Past the cache. The chunks raise in place of ending, if they are not the blob's."""
        failures: list[CasError] = []
        for folder, is_wrapped in self._folders:
            try:
                async with self._open(folder, is_wrapped, name_of(root)) as chunks:
                    checked = merkle_check(root).verified(chunks.blocking, below(folder, root))
                    return await run_blocking(work, checked, abandon=True)
            except NotFoundError as error:
                failures.append(error)
        raise failures[0]

    async def read_meta_far(self, root: str) -> bytes:
        return await self.consume(root, partial(joined, MAX_META_FAR_BYTES, f"the package {root}"))


def store_blobs(folders: Sequence[PathOrUrl], context: FetchContext) -> StoreBlobs:
    key = StoreBlobs, *(each.url if isinstance(each, Location) else each for each in folders)
    return context.shared(key, partial(StoreBlobs, folders, context))


async def blobs_of_package(root: str, read: Callable[[str], Awaitable[bytes]]) -> list[str]:
    """Its meta.far, and then in order all that it refers to, through any subpackages."""
    packages, pending, contents = {root}, [root], set[str]()
    while pending:
        each = pending.pop()
        package = await run_blocking(read_package, await read(each), f"the package {each}")
        contents.update(package.contents.values())
        unseen = set(package.subpackages.values()) - packages
        packages |= unseen
        pending += unseen
    return [root, *sorted((packages | contents) - {root})]
