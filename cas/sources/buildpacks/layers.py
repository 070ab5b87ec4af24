"""Fetches an asset by reading its layer, and keeps the other assets that are in there too."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import chain

import trio

from cas.clients.oci.image import verified
from cas.digest import Digest
from cas.errors import CasError, CorruptError, NotFoundError, UnavailableError
from cas.fetching.context import FetchContext
from cas.fetching.named import NamedBlobs
from cas.fetching.supplier import Delivery, Supplier
from cas.sources.archives.members import ByteStream, Kind, check_expansion
from cas.sources.archives.tar import HEADER_BYTES, tar_members
from cas.sources.buildpacks.caches import AssetCache, Offer
from cas.util.chunks import counted
from cas.util.compression import decompressor_for

_PREFIX = b"asset:"
# pack leaves out the algorithm, and puts `Files/` first for Windows.
_ASSET_PATH = re.compile(rb"(?:\.?/)*(?:Files/)?cnb/assets/(?:(sha\d{3}):)?([0-9a-f]{64,128})")


def name_of(digest: str) -> bytes:
    return _PREFIX + digest.encode()


def _digest_of(name: bytes) -> str:
    return name.removeprefix(_PREFIX).decode()


class Assets(NamedBlobs):
    def __init__(self, offers: Mapping[str, Sequence[Offer]], context: FetchContext) -> None:
        super().__init__(_LayerSupplier(offers), context)

    def is_local(self, name: bytes) -> bool:
        # So nothing is guessed: assets are large, and neighbours by hash have nothing in common.
        return True


class _Layer:
    """One reader goes through it at a time, and may bring what those behind it want."""

    def __init__(self) -> None:
        self.lock = trio.Lock()
        self.waiting: list[tuple[bytes, Delivery]] = []


class _Meter:
    """Shows the readers of a layer that it moves, and stops one that expands without end."""

    def __init__(self, layer: _Layer) -> None:
        self._layer = layer
        self._stored = self._unpacked = self._served = 0

    def stored(self, count: int) -> None:
        self._stored += count
        self._note()

    def unpacked(self, count: int) -> None:
        self._unpacked += count
        self._note()

    def served(self, count: int) -> None:
        """More than was unpacked, if a file is sparse."""
        self._served += count
        self._note()

    def _note(self) -> None:
        check_expansion(max(self._unpacked, self._served), self._stored)
        for _, delivery in list(self._layer.waiting):
            delivery.progress()


class _LayerSupplier(Supplier):
    name = "the asset cache"

    def __init__(self, offers: Mapping[str, Sequence[Offer]]) -> None:
        self._offers = offers
        self._layers: dict[str, _Layer] = defaultdict(_Layer)

    def describe(self, name: bytes) -> str:
        return f"asset {_digest_of(name)}"

    async def supply(self, names: Sequence[bytes], delivery: Delivery) -> None:
        for name in names:
            failures = []
            for offer in self._offers[_digest_of(name)]:
                try:
                    await self._take(name, offer, delivery)
                    break
                except CasError as error:
                    failures.append(error)
            else:
                raise next((f for f in failures if isinstance(f, UnavailableError)), failures[0])

    async def _take(self, name: bytes, offer: Offer, delivery: Delivery) -> None:
        asset, holder = offer
        cache = holder if isinstance(holder, AssetCache) else await holder.open()
        layer = self._layers[asset.diff_id]
        layer.waiting.append((name, delivery))
        try:
            async with layer.lock:
                if not isinstance(delivery.results.get(name), Digest):
                    unpack = partial(self._unpack, layer, cache.store.name, delivery)
                    await cache.store.consume(cache.layer_of(asset), unpack)
        finally:
            layer.waiting.remove((name, delivery))
        result = delivery.results.get(name)
        if not isinstance(result, Digest):
            delivery.results.pop(name, None)
            raise result or NotFoundError(f"it is not in its layer of {cache.store.name}")

    def _unpack(self, layer: _Layer, image: str, own: Delivery, chunks: Iterator[bytes]) -> None:
        """The layer's own digest is not checked, as that of each asset says more."""
        meter = _Meter(layer)
        stream = ByteStream(counted(_decompressed(counted(chunks, meter.stored)), meter.unpacked))
        for member in tar_members(stream):
            match = _ASSET_PATH.fullmatch(member.path)
            digest = f"{(match[1] or b'sha256').decode()}:{match[2].decode()}" if match else ""
            if member.kind is not Kind.FILE or digest not in self._offers:
                continue
            name = name_of(digest)
            delivery = dict(list(layer.waiting)).get(name, own)
            content = [member.content] if isinstance(member.content, bytes) else member.content
            checked = verified(counted(content, meter.served), digest, f"its file in {image}")
            try:
                with delivery.ingester() as ingester:
                    delivery.add(ingester, name, checked)
            except CorruptError as error:
                delivery.fail(name, error)
        for _ in zip(range(4), stream.rest(), strict=False):  # Lets the connection be used again.
            pass


def _decompressed(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """By its first bytes, as `docker save` gives no media types."""
    head = b""
    while len(head) < HEADER_BYTES and (chunk := next(chunks, b"")):
        head += chunk
    decompress = decompressor_for(head) or iter
    return decompress(chain([head], chunks))
