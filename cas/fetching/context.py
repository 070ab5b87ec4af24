"""What all the sources in one process share."""

from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass, field

import trio
from cachetools import LRUCache

from cas.cache.store import Cache

_RECENT_BYTES = 32 << 20


@dataclass
class Statistics:
    requests: int = 0
    bytes_fetched: int = 0
    cache_hits: int = 0
    cache_misses: int = 0


@dataclass
class FetchContext:
    cache: Cache
    # Owns every transfer, so that one outlives the reader that happened to start it.
    nursery: trio.Nursery
    # Closed after the last transfer has ended.
    resources: ExitStack
    timeout: float
    offline: bool
    statistics: Statistics = field(default_factory=Statistics)
    # Blocks and indexes of large blobs: the kernel asks for one block in several pieces.
    recent: LRUCache[bytes, bytes] = field(
        default_factory=lambda: LRUCache(
            _RECENT_BYTES, getsizeof=lambda value: min(len(value) + 200, _RECENT_BYTES // 4)
        )
    )


@asynccontextmanager
async def open_context(
    cache: Cache, *, timeout: float, offline: bool = False
) -> AsyncIterator[FetchContext]:
    with ExitStack() as resources:
        async with trio.open_nursery() as nursery:
            yield FetchContext(cache, nursery, resources, timeout, offline)
            nursery.cancel_scope.cancel()
