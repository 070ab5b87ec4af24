"""Opens the cache, and the context that a command fetches in."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from cas.cache.store import Cache
from cas.fetching.context import FetchContext, open_context
from cas.fetching.retry import on_outage
from fsmount.plan.settings import Access
from fsmount.progress import progress_bar, show_outage


@asynccontextmanager
async def open_access(access: Access) -> AsyncIterator[FetchContext]:
    with Cache(access.cache_dir, access.cache_size) as cache:
        async with open_context(
            cache, timeout=access.timeout, offline=access.offline, progress=progress_bar
        ) as context:
            context.serves_unverified = access.serves_unverified
            context.prefetches = access.prefetches
            with on_outage(partial(show_outage, timeout=access.timeout)):
                yield context
