"""From the text of a source to its tree. A protocol is imported only if it is used."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from cas.cache.store import Cache
from cas.digest import FUNCTIONS
from cas.errors import InputError
from cas.fetching.context import FetchContext, open_context
from cas.qualifiers import Asset
from cas.tree import Directory, subdirectory
from fsmount.fs.view import View
from fsmount.settings import Access, Source


@asynccontextmanager
async def open_view(source: Source, access: Access) -> AsyncIterator[tuple[View, FetchContext]]:
    with Cache(access.cache_dir, access.cache_size) as cache:
        async with open_context(cache, timeout=access.timeout, offline=access.offline) as context:
            view = View(await open_source(source, context), context.nursery, cache.size)
            await view.entries(view.root)  # A root that cannot be read is an error at start-up.
            yield view, context


async def open_source(source: Source, context: FetchContext) -> Directory:
    scheme, colon, rest = source.text.partition(":")
    scheme = scheme.lower() if colon else ""
    if scheme in ("keep", "manifest"):
        if source.remote:
            raise InputError(f"--remote does not apply to {scheme}:; ARVADOS_* names the servers")
        root = await _open_keep(scheme, rest, context)
    elif scheme in ("cas", "tree"):
        root = await _open_digest(scheme, rest, source, context)
    elif source.remote:
        return await _open_remote_asset(source, context)
    else:
        root = await _open_local(source, context)
    return await _selected(root, source)


async def _open_keep(scheme: str, rest: str, context: FetchContext) -> Directory:
    from cas.keep.source import Cluster

    if scheme == "manifest":
        return await Cluster(context).open_manifest_file(Path(rest).expanduser())
    return await Cluster(context).open_collection(rest)


async def _open_digest(scheme: str, rest: str, source: Source, context: FetchContext) -> Directory:
    from cas.reapi.source import Server

    if source.remote is None:
        raise InputError(f"{scheme}: needs --remote, to say which server has the content")
    server = await Server.connect(source.remote, context)
    open_digest = server.open_tree if scheme == "tree" else server.open_directory
    return await open_digest(rest, FUNCTIONS.get(source.digest_function or ""))


async def _open_remote_asset(source: Source, context: FetchContext) -> Directory:
    from cas.reapi.source import Server

    assert source.remote
    server = await Server.connect(source.remote, context)
    asset = Asset((source.text, *source.mirrors), source.qualifiers, source.max_age)
    function = FUNCTIONS.get(source.digest_function or "")
    return await server.open_asset(asset, function, source.fetch_timeout)


async def _open_local(source: Source, context: FetchContext) -> Directory:
    from cas.origins.snapshot import open_snapshot

    if "://" in source.text or source.text.lower().startswith("urn:"):
        raise InputError(f"{source} needs --remote, to say which server should fetch it")
    return await open_snapshot(Path(source.text), context)


async def _selected(root: Directory, source: Source) -> Directory:
    """Apply the one qualifier that means something for any tree, and refuse the rest."""
    if others := sorted(set(source.qualifiers) - {"directory"}):
        raise InputError(f"the qualifier {others[0]} does not apply to {source}")
    if source.mirrors:
        raise InputError(f"--mirror does not apply to {source}")
    return await subdirectory(root, os.fsencode(source.qualifiers.get("directory", "")))
