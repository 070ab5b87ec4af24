"""An image that holds assets, and the further caches that its labels refer to."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import trio

from cas.clients.oci.image import Image, ImageStore
from cas.clients.oci.reference import InFiles, InRegistry, Reference, parse_reference
from cas.clients.oci.registry import RegistryImage
from cas.errors import InputError, concerning
from cas.fetching.context import FetchContext
from cas.fetching.retry import on_disk
from cas.sources.buildpacks.file_image import FileImage
from cas.sources.buildpacks.labels import Asset, CacheReference, Contents, read_labels
from cas.util.text import quoted, redacted


@dataclass(frozen=True)
class AssetCache:
    """An image, and what its labels say that it holds."""

    reference: Reference
    store: ImageStore
    image: Image
    contents: Contents

    def layer_of(self, asset: Asset) -> str:
        if asset.diff_id not in self.image.layers:
            raise InputError(
                f"the labels put {asset.digest} in the layer {asset.diff_id}, "
                f"which {self.store.name} does not have"
            )
        return self.image.layers[asset.diff_id]


async def open_cache(
    reference: Reference, context: FetchContext, *, recall: bool = False
) -> AssetCache:
    """Reads no layer, unless the image is in an archive that is compressed or on a server."""
    store: ImageStore
    if isinstance(reference, InRegistry):
        store = RegistryImage(reference, context)
    else:
        store = FileImage(reference, context)
    image = await store.image(recall=recall)
    cache = AssetCache(reference, store, image, read_labels(image.labels, store.name))
    for asset in cache.contents.assets:
        cache.layer_of(asset)
    return cache


class ReferredCache:
    """A cache that a label names. It is opened only when one of its assets is read."""

    def __init__(self, parent: AssetCache, label: CacheReference, context: FetchContext) -> None:
        self._label = label
        self._context = context
        place = parent.reference.place if isinstance(parent.reference, InFiles) else None
        self._base = place.parent if isinstance(place, Path) else None
        self._lock = trio.Lock()
        self._cache: AssetCache | None = None

    async def open(self, *, recall: bool = False) -> AssetCache:
        async with self._lock:
            with concerning(f"the asset cache {quoted(redacted(self._label.ref))}"):
                if self._cache is None:
                    reference = await on_disk(self._reference, self._context.timeout, self._base)
                    self._cache = await open_cache(reference, self._context, recall=recall)
            return self._cache

    def _reference(self) -> Reference:
        reference = parse_reference(self._label.ref, self._base)
        if isinstance(reference, InRegistry):  # The tag may have moved on.
            return reference._replace(digest=self._label.digest or reference.digest)
        return reference


class Offer(NamedTuple):
    """An asset, and one cache that has it."""

    asset: Asset
    holder: AssetCache | ReferredCache


async def gather(
    caches: Sequence[AssetCache], context: FetchContext, *, recall: bool = False
) -> dict[str, list[Offer]]:
    """By digest, everywhere that an asset is to be had: first in the images themselves."""
    found = [Offer(asset, cache) for cache in caches for asset in cache.contents.assets]
    for cache in caches:
        for label in cache.contents.references:
            referred = ReferredCache(cache, label, context)
            assets = label.assets or (await referred.open(recall=recall)).contents.assets
            found += (Offer(asset, referred) for asset in assets)
    offers: dict[str, list[Offer]] = {}
    for offer in found:
        offers.setdefault(offer.asset.digest, []).append(offer)
    return offers
