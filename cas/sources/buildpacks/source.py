"""Asset caches as a source."""

import os
from pathlib import Path

from cas.clients.oci.reference import InRegistry, Reference, parse_reference
from cas.errors import InputError
from cas.fetching.retry import on_disk
from cas.sources.buildpacks.caches import AssetCache, gather, open_cache
from cas.sources.buildpacks.tree import AssetDirectory
from cas.sources.source import Revision, Source


class AssetCacheSource(Source):
    """`cnb:REFERENCE`, or several between commas."""

    async def resolve(self) -> Revision:
        return await self._revision(recall=False)

    async def recall(self) -> Revision:
        return await self._revision(recall=True)

    async def open_caches(self, *, recall: bool = False) -> list[tuple[str, AssetCache]]:
        """Each with the text that names it."""
        named = await on_disk(self._references, self.context.timeout, self.spec.rest)
        return [(name, await open_cache(each, self.context, recall=recall)) for name, each in named]

    def _references(self) -> list[tuple[str, Reference]]:
        text = self.spec.rest
        is_one_path = text.startswith("/") and os.path.lexists(text)
        names = [text] if is_one_path else [each.strip() for each in text.split(",")]
        if not all(names):
            raise InputError("name an image, a layout or an archive, or several between commas")
        return [(name, parse_reference(name, Path.cwd())) for name in names]

    async def _revision(self, *, recall: bool) -> Revision:
        named = await self.open_caches(recall=recall)
        caches = [cache for _, cache in named]
        root = AssetDirectory(await gather(caches, self.context, recall=recall), self.context)
        revision = caches[0].image.digest if len(caches) == 1 else root.identity.hex()[:32]
        exact = ",".join(_exact(name, cache) for name, cache in named)
        return Revision(root, revision, None if exact == self.spec.rest else f"cnb:{exact}")


def _exact(name: str, cache: AssetCache) -> str:
    if isinstance(cache.reference, InRegistry):
        return str(cache.reference._replace(digest=cache.image.digest))
    return name
