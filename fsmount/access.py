"""Opens the cache, and the context that a command fetches in."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial

from cas.cache.store import Cache
from cas.fetching.context import FetchContext, open_context
from cas.fetching.retry import on_outage
from fsmount.plan.settings import Access
from fsmount.progress import progress_bar, show_outage


@asynccontextmanager
async def open_access(
    access: Access, *, serves_unverified: bool = False, prefetches: bool = True
) -> AsyncIterator[FetchContext]:
    with Cache(access.cache_dir, access.cache_size) as cache:
        async with open_context(
            cache, timeout=access.timeout, offline=access.offline, progress=progress_bar
        ) as context:
            with on_outage(partial(show_outage, timeout=access.timeout)):
                yield replace(context, serves_unverified=serves_unverified, prefetches=prefetches)
