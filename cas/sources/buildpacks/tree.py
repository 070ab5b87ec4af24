"""Assets as one flat directory, listed from labels alone."""

from collections.abc import Mapping, Sequence

from cas.digest import SHA256
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher, fetcher_for
from cas.fetching.named_entry import NamedEntry
from cas.sources.buildpacks.caches import Offer
from cas.sources.buildpacks.layers import Layers, name_of
from cas.tree import Entry, File, FixedDirectory

MODE = 0o755  # As pack gives them.


class AssetDirectory(FixedDirectory):
    """Lists `sha256:HEX`, as the draft has it. Bare `HEX`, as pack has it, opens too."""

    def __init__(self, offers: Mapping[str, Sequence[Offer]], context: FetchContext) -> None:
        # With those of earlier revisions, whose files may still be open.
        every_offer: dict[str, Sequence[Offer]] = context.shared(AssetDirectory, dict)
        every_offer.update(offers)
        assets = fetcher_for(Layers(every_offer), context)
        entries = {digest.encode(): _entry(assets, each) for digest, each in offers.items()}
        super().__init__(entries)
        self._by_hex = {name.partition(b":")[2]: entry for name, entry in entries.items()}

    async def find_unlisted(self, name: bytes) -> Entry | None:
        return self._by_hex.get(name)


def _entry(assets: Fetcher[bytes], offers: Sequence[Offer]) -> Entry:
    digest = offers[0].asset.digest
    named = NamedEntry(assets, name_of(digest), MODE)
    algorithm, _, hex_hash = digest.partition(":")
    sizes = {offer.asset.size for offer in offers} - {None}
    if algorithm != SHA256.name or len(sizes) != 1:
        return named
    # With a wrong size, this is a digest that no content has, and reading fails.
    return File(named, SHA256.parse(hex_hash, sizes.pop() or 0), MODE)
