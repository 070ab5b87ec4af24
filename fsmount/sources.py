"""From the text of a source to its tree. A protocol is imported only if it is used."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from importlib import import_module

from cas.cache.store import Cache
from cas.clients.reapi.qualifiers import DIRECTORY
from cas.digest import FUNCTIONS
from cas.fetching.context import FetchContext, open_context
from cas.tree import Resolution, subdirectory
from fsmount.progress import progress_bar
from fsmount.settings import Access, Source
from fsmount.view.view import View

_MODULE_OF_SCHEME = {
    "cas": "digests",
    "tree": "digests",
    "keep": "keep",
    "manifest": "keep",
    "artifacts": "artifacts",
    "cnb": "cnb",
}


@asynccontextmanager
async def open_access(access: Access) -> AsyncIterator[FetchContext]:
    with Cache(access.cache_dir, access.cache_size) as cache:
        async with open_context(
            cache, timeout=access.timeout, offline=access.offline, progress=progress_bar
        ) as context:
            context.serves_unverified = access.serves_unverified
            yield context


@asynccontextmanager
async def open_view(source: Source, access: Access) -> AsyncIterator[tuple[View, FetchContext]]:
    async with open_access(access) as context:
        yield View((await open_source(source, context)).root, context), context


async def open_source(source: Source, context: FetchContext) -> Resolution:
    if module := _MODULE_OF_SCHEME.get(source.scheme):
        opener = import_module(f"fsmount.schemes.{module}").open_source
        whole: Resolution = await opener(source.text.partition(":")[2], source, context)
        path = os.fsencode(source.qualifiers.get(DIRECTORY, ""))
        return replace(whole, root=await subdirectory(whole.root, path))
    if source.remote:
        from cas.sources.reapi.source import Server

        server = await Server.connect(source.remote, context)
        function = FUNCTIONS.get(source.digest_function or "")
        return await server.open_asset(source.asset, function, source.fetch_timeout)
    from cas.sources.resolver import Fetcher

    return await Fetcher(context).open(source.asset)
