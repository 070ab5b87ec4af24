"""Builds an asset cache, with a layer for each asset, so that a reader fetches only its own."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from cas.clients.http.files import FileReader, consume_file
from cas.clients.oci.draft import Draft, tar_chunks
from cas.clients.oci.image import Descriptor, digest_check
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher
from cas.fetching.named_entry import NamedEntry
from cas.sources.buildpacks.caches import gather, open_cache
from cas.sources.buildpacks.config import Config, Wanted
from cas.sources.buildpacks.labels import Asset, write_labels
from cas.sources.buildpacks.layers import Layers, name_of
from cas.sources.buildpacks.tree import MODE
from cas.tree import File
from cas.util.chunks import counted, file_chunks
from cas.util.tasks import run_all

_ASSETS_AT_ONCE = 4


async def build(config: Config, name: str, draft: Draft, context: FetchContext) -> Descriptor:
    """Returns the manifest. An asset's own entry wins over an included one with its digest."""
    caches = [await open_cache(each, context) for each in config.includes]
    offers = await gather(caches, context)
    included = Fetcher(Layers(offers), context)
    own = {each.digest for each in config.assets}
    assets: list[Asset] = []

    async def add_own(wanted: Wanted) -> None:
        pack = partial(_pack, draft, wanted.digest, wanted.details, wanted.place, advance)
        assets.append(await FileReader(context).consume(wanted.place, pack))

    async def add_included(asset: Asset) -> None:
        file = await NamedEntry(included, name_of(asset.digest)).resolve()
        assert isinstance(file, File)
        pack = partial(_pack, draft, asset.digest, asset.details, "an included asset", advance)
        assets.append(await consume_file(file, pack, context))

    jobs = [partial(add_own, each) for each in config.assets]
    jobs += [partial(add_included, each[0].asset) for d, each in offers.items() if d not in own]
    with context.progress(name, None) as advance:
        await run_all(jobs, _ASSETS_AT_ONCE)
    return draft.finish(write_labels(config.name or name, assets))


def _pack(
    draft: Draft,
    digest: str,
    details: Mapping[str, Any],
    origin: object,
    advance: Callable[[int], None],
    chunks: Iterator[bytes],
) -> Asset:
    # A tar header has the size, which a download need not say before its end.
    with tempfile.TemporaryFile(dir=draft.folder) as spool:
        spool.writelines(digest_check(digest).verified(counted(chunks, advance), origin))
        size = spool.tell()
        spool.flush()
        content = file_chunks(spool.fileno(), 0)
        diff_id = draft.add_layer(tar_chunks([(f"cnb/assets/{digest}", size, content)], MODE))
    return Asset(digest, diff_id, details, size)
