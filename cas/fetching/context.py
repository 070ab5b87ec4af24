"""The cache, the limits and the lifetime that a source works within."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    ExitStack,
    asynccontextmanager,
    contextmanager,
    nullcontext,
)
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import trio
from cachetools import LRUCache

from cas.cache.store import Cache
from cas.digest import Digest
from cas.errors import CasError, is_disk_full, ungrouped
from cas.fetching.demand import waiting
from cas.fetching.guesses import Guesses
from cas.fetching.ledger import Ledger
from cas.fetching.origin_policy import OriginPolicy
from cas.util.threads import entered_blocking

T = TypeVar("T")

# Given a label and the total bytes, if known: shows a bar, and yields a function that advances it.
Progress = Callable[[str, int | None], AbstractContextManager[Callable[[int], None]]]

_RECENT_BYTES = 32 << 20


def no_progress(label: str, total: int | None) -> AbstractContextManager[Callable[[int], None]]:
    return nullcontext(lambda _: None)


@dataclass
class Statistics:
    """What `status` shows for a source."""

    requests: int = 0
    bytes_fetched: int = 0
    cache_hits: int = 0
    cache_misses: int = 0


@dataclass
class FetchContext:
    """One for the process, and a `branch` of it for each source."""

    cache: Cache
    # Owns every transfer, so that one outlives the reader that happened to start it.
    nursery: trio.Nursery
    # Closed after the last transfer has ended.
    resources: ExitStack
    timeout: float
    offline: bool
    progress: Progress = no_progress
    # Take each root from the cache's record of it, but fetch content as usual.
    last_known: bool = False
    # If not, nothing is fetched on a guess.
    prefetches: bool = True
    # Set when fetching for a server's client.
    policy: OriginPolicy | None = None
    # Serve a large blob as it arrives, and if it turns out wrong, tell these its digest.
    serves_unverified: bool = False
    on_wrong_bytes: list[Callable[[Digest], None]] = field(default_factory=list)
    ledger: Ledger = field(default_factory=Ledger)
    statistics: Statistics = field(default_factory=Statistics)
    guesses: Guesses = field(default_factory=Guesses)
    # Blocks and indexes of large blobs: the kernel asks for one block in several pieces.
    recent: LRUCache[bytes, bytes] = field(
        default_factory=lambda: LRUCache(
            _RECENT_BYTES, getsizeof=lambda value: min(len(value) + 200, _RECENT_BYTES // 4)
        )
    )

    _shared: dict[object, Any] = field(default_factory=dict)

    def shared(self, key: object, make: Callable[[], T]) -> T:
        """One for the life of the source, whichever of its revisions or mirrors asks."""
        if key not in self._shared:
            self._shared[key] = make()
        made: T = self._shared[key]
        return made

    def hold_folder(self, name: str) -> Path:
        """A folder in the cache, which is not evicted until the context ends."""
        return self.shared(
            name, lambda: self.resources.enter_context(self.cache.folders.kept(name))
        )

    def scratch_folder(self) -> AbstractAsyncContextManager[Path]:
        """A folder in the cache, which is removed when the block ends."""
        return entered_blocking(self.cache.folders.scratch())

    async def making_room(self, fetch: Callable[[], Awaitable[T]]) -> T:
        """Calls `fetch`, and once more with the cache emptied if that found the disk full."""
        try:
            return await fetch()
        except (OSError, CasError) as error:
            if not is_disk_full(error):
                raise
        await self.cache.evict_all()
        self.cache.folders.note_full_disk()
        return await fetch()

    @contextmanager
    def opening(self) -> Iterator[None]:
        """Puts all that a source fetches as it is opened down to whoever waits for that."""
        before = self.statistics.bytes_fetched
        with waiting() as demand:
            try:
                yield
            finally:
                demand.add_bytes(max(0, self.statistics.bytes_fetched - before))

    @property
    def recalls(self) -> bool:
        return self.offline or self.last_known

    def part(self, key: object) -> "FetchContext":
        """For a part of a source that has an origin of its own, such as a submodule."""
        return self.shared(("part", key), lambda: replace(self, _shared={}))

    def branch(self) -> "FetchContext":
        """For one source among several, with counts and resources of its own."""
        resources = self.resources.enter_context(ExitStack())
        return replace(self, resources=resources, statistics=Statistics(), _shared={})

    @asynccontextmanager
    async def apart(self, cache: Cache) -> AsyncIterator["FetchContext"]:
        """One that has read nothing yet, and ends with the block."""
        with ungrouped():
            async with open_context(cache, timeout=self.timeout, offline=self.offline) as context:
                context.statistics, context.policy = self.statistics, self.policy
                context.guesses = self.guesses
                yield context


@asynccontextmanager
async def open_context(
    cache: Cache, *, timeout: float, offline: bool = False, progress: Progress = no_progress
) -> AsyncIterator[FetchContext]:
    with ExitStack() as resources:
        async with trio.open_nursery() as nursery:
            cache = cache.preferring_pins() if offline else cache
            yield FetchContext(cache, nursery, resources, timeout, offline, progress)
            nursery.cancel_scope.cancel()
