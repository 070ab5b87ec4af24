"""Fetches an asset by reading its layer, and keeps the other assets that are in there too."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain

import trio

from cas.clients.oci.image import digest_check
from cas.digest import Digest
from cas.errors import NotFoundError
from cas.fetching.checks import Check
from cas.fetching.origin import Origin
from cas.fetching.receiver import Receiver
from cas.fetching.retry import first_success
from cas.sources.archives.members import ByteStream, Kind, check_expansion
from cas.sources.archives.tar import HEADER_BYTES, tar_members
from cas.sources.buildpacks.caches import AssetCache, Offer
from cas.util.chunks import chunks_of
from cas.util.compression import decompressor_for

_PREFIX = b"asset:"
# pack leaves out the algorithm, and puts `Files/` first for Windows.
_ASSET_PATH = re.compile(rb"(?:\.?/)*(?:Files/)?cnb/assets/(?:(sha\d{3}):)?([0-9a-f]{64,128})")


def name_of(digest: str) -> bytes:
    return _PREFIX + digest.encode()


def _digest_of(name: bytes) -> str:
    return name.removeprefix(_PREFIX).decode()


class _Layer:
    """One reader goes through it at a time, and may bring what those behind it want."""

    def __init__(self) -> None:
        self.lock = trio.Lock()
        self.waiting: list[tuple[bytes, Receiver[bytes]]] = []


class _Meter:
    """Shows the readers of a layer that it moves, and stops one that expands without end."""

    def __init__(self, layer: _Layer) -> None:
        self._layer = layer
        self._totals = Counter[str]()

    def counted(self, stage: str, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """More is served than was unpacked, if a file is sparse."""
        for chunk in chunks:
            self._totals[stage] += len(chunk)
            check_expansion(max(self._totals.values()), self._totals["stored"])
            for _, receiver in list(self._layer.waiting):
                receiver.progress(len(chunk))
            yield chunk


class Layers(Origin[bytes]):
    """The layers that hold the assets on offer. An asset's name is `asset:` and its digest."""

    name = "the asset cache"
    needs_network = has_streams = False
    may_be_guessed = False  # Assets are large, and neighbours by hash have nothing in common.
    keys_per_batch = 1
    reader_batches = 8

    def __init__(self, offers: Mapping[str, Sequence[Offer]]) -> None:
        self._offers = offers
        self._layers: dict[str, _Layer] = defaultdict(_Layer)

    def describe(self, name: bytes) -> str:
        return f"asset {_digest_of(name)}"

    def check_for(self, name: bytes, size: int | None) -> Check:
        return digest_check(_digest_of(name))

    async def fetch_batch(self, names: Sequence[bytes], receiver: Receiver[bytes]) -> None:
        [name] = names
        if offers := self._offers.get(_digest_of(name)):
            await first_success([partial(self._take, name, offer, receiver) for offer in offers])

    async def _take(self, name: bytes, offer: Offer, receiver: Receiver[bytes]) -> None:
        asset, holder = offer
        cache = holder if isinstance(holder, AssetCache) else await holder.open()
        layer = self._layers[asset.diff_id]
        layer.waiting.append((name, receiver))
        try:
            async with layer.lock:
                if not isinstance(receiver.results.get(name), Digest):
                    unpack = partial(self._unpack, layer, receiver)
                    await cache.store.consume(cache.layer_of(asset), unpack)
        finally:
            layer.waiting.remove((name, receiver))
        result = receiver.results.get(name)
        if not isinstance(result, Digest):
            receiver.results.pop(name, None)
            raise result or NotFoundError(f"it is not in its layer of {cache.store.name}")

    def _unpack(self, layer: _Layer, own: Receiver[bytes], chunks: Iterator[bytes]) -> None:
        """The layer's own digest is not checked, as that of each asset says more."""
        meter = _Meter(layer)
        stream = ByteStream(
            meter.counted("unpacked", _decompressed(meter.counted("stored", chunks)))
        )
        for member in tar_members(stream):
            match = _ASSET_PATH.fullmatch(member.path)
            digest = f"{(match[1] or b'sha256').decode()}:{match[2].decode()}" if match else ""
            if member.kind is not Kind.FILE or digest not in self._offers:
                continue
            name = name_of(digest)
            receiver = dict(list(layer.waiting)).get(name, own)
            receiver.add(name, meter.counted("served", chunks_of(member.content)))
        for _ in zip(range(4), stream.rest(), strict=False):  # Lets the connection be used again.
            pass


def _decompressed(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """By its first bytes, as `docker save` gives no media types."""
    head = b""
    while len(head) < HEADER_BYTES and (chunk := next(chunks, b"")):
        head += chunk
    decompress = decompressor_for(head) or iter
    return decompress(chain([head], chunks))
