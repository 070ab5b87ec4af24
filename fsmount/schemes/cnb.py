"""`cnb:`."""

import os
from pathlib import Path

from cas.clients.oci.reference import InRegistry, parse_reference
from cas.errors import InputError
from cas.fetching.context import FetchContext
from cas.sources.buildpacks.caches import AssetCache, gather, open_cache
from cas.sources.buildpacks.tree import AssetDirectory
from cas.tree import Resolution
from fsmount.schemes import refuse_unused
from fsmount.settings import Source


async def open_caches(text: str, context: FetchContext) -> list[tuple[str, AssetCache]]:
    """`text` is anchored, and commas separate its references. Each is given with its cache."""
    is_one_path = text.startswith("/") and os.path.lexists(text)
    names = [text] if is_one_path else [each.strip() for each in text.split(",")]
    if not all(names):
        raise InputError("name an image, a layout or an archive, or several between commas")
    references = [parse_reference(name, Path.cwd()) for name in names]
    return [(n, await open_cache(r, context)) for n, r in zip(names, references, strict=True)]


async def open_source(rest: str, source: Source, context: FetchContext) -> Resolution:
    refuse_unused(source)
    named = await open_caches(rest, context)
    caches = [cache for _, cache in named]
    offers = await gather(caches, context)
    # The same images again get the same object, so that their transfers are merged.
    key = AssetDirectory, *((each.store.name, each.image.digest) for each in caches), *offers
    root = context.shared(key, lambda: AssetDirectory(offers, context))
    revision = caches[0].image.digest if len(caches) == 1 else root.identity.hex()[:32]
    exact = ",".join(_exact(name, cache) for name, cache in named)
    return Resolution(root, revision, None if exact == rest else f"cnb:{exact}")


def _exact(name: str, cache: AssetCache) -> str:
    if isinstance(cache.reference, InRegistry):
        return str(cache.reference._replace(digest=cache.image.digest))
    return name
