"""A store's blobs, each checked by its merkle root."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from cas.clients.http.files import FileReader, PathOrUrl, Work, below
from cas.clients.http.session import Location
from cas.errors import CasError, DeniedError, NotFoundError
from cas.fetching.context import FetchContext
from cas.sources.artifacts.delivery import unwrapped
from cas.sources.artifacts.merkle import verified
from cas.sources.artifacts.package import MAX_META_FAR_BYTES, read_package
from cas.util.chunks import joined
from cas.util.threads import run_blocking

T = TypeVar("T")

REQUESTS_AT_ONCE = 8

_DELIVERY_FOLDER = "1"  # By type, and this is the one that stores publish.


class StoreBlobs:
    def __init__(self, folders: Sequence[PathOrUrl], context: FetchContext) -> None:
        self.name = str(folders[0])
        self._reader = FileReader(context)
        # Each with whether it holds delivery blobs. The one that last had a blob is asked first.
        self._folders = [(folder, False) for folder in folders]
        self._folders += [(below(folder, _DELIVERY_FOLDER), True) for folder in folders]

    async def consume(self, root: str, work: Work[T]) -> T:
        """The chunks that `work` gets raise in place of ending, if they are not the blob's."""
        failures: list[CasError] = []
        for candidate in self._folders:
            folder, is_wrapped = candidate
            place = below(folder, root)
            try:
                result = await self._reader.consume(
                    place, partial(_checking, work, root, place, is_wrapped)
                )
            except (NotFoundError, DeniedError) as error:  # Buckets deny what they do not have.
                failures.append(error)
                continue
            self._folders = sorted(self._folders, key=lambda each: each is not candidate)
            return result
        raise failures[0]

    async def read_meta_far(self, root: str) -> bytes:
        return await self.consume(root, partial(joined, MAX_META_FAR_BYTES, f"the package {root}"))


def store_blobs(folders: Sequence[PathOrUrl], context: FetchContext) -> StoreBlobs:
    key = StoreBlobs, *(each.url if isinstance(each, Location) else each for each in folders)
    return context.shared(key, partial(StoreBlobs, folders, context))


def _checking(
    work: Work[T], root: str, at: PathOrUrl, is_wrapped: bool, chunks: Iterator[bytes]
) -> T:
    return work(verified(unwrapped(chunks) if is_wrapped else chunks, root, at))


async def blobs_of_package(root: str, read: Callable[[str], Awaitable[bytes]]) -> list[str]:
    """Its meta.far, and then in order all that it refers to, through any subpackages."""
    packages, pending, contents = {root}, [root], set[str]()
    while pending:
        each = pending.pop()
        package = await run_blocking(partial(read_package, await read(each), f"the package {each}"))
        contents.update(package.contents.values())
        unseen = set(package.subpackages.values()) - packages
        packages |= unseen
        pending += unseen
    return [root, *sorted((packages | contents) - {root})]
