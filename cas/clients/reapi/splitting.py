"""SplitBlob: of a large blob that resembles one in the cache, only the other chunks are fetched.

No chunk is stored a second time. The cache only remembers in which blob, and where, each was seen.
"""

from collections import deque
from collections.abc import AsyncIterable, Awaitable, Callable
from functools import partial
from itertools import accumulate
from typing import Self

from cachetools import LRUCache

from cas.clients.reapi import wire
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.protos.split_pb2 import SplitBlobRequest, SplitBlobResponse
from cas.digest import Digest
from cas.errors import CasError, CorruptError
from cas.fetching.context import FetchContext
from cas.fetching.origin import Chunks
from cas.fetching.reading import CachedBlocks
from cas.util.tasks import run_all
from cas.util.threads import run_blocking

_SMALLEST_BLOB = 4 << 20
_LARGEST_CHUNK = 8 << 20
_GROUP_BYTES = 8 << 20
_CHUNKS_AT_ONCE = 8
_PLACE_PREFIX = b"chunk:"


class Splitter:
    """Assembles a large blob from the chunks that the cache has and those that it lacks."""

    def __init__(
        self, channel: Channel, read: Callable[[Digest, int], Chunks], context: FetchContext
    ) -> None:
        self._channel = channel
        self._read = read
        self._context = context
        self._blocks = CachedBlocks(context)
        self._tried: LRUCache[Digest, bool] = LRUCache(1024)

    async def assembled(self, blob: Digest) -> AsyncIterable[bytes] | None:
        """None if a plain read is as good, or if this way has been tried and must have failed."""
        if blob.size < _SMALLEST_BLOB or blob in self._tried:
            return None
        self._tried[blob] = True
        try:
            chunks = await self._split(blob)
        except CasError:
            return None
        sizes = [chunk.size for chunk in chunks]
        if sum(sizes) != blob.size or max(sizes) > _LARGEST_CHUNK:
            return None
        places = await run_blocking(self._exchange_places, blob, chunks)
        # Chunk by chunk is slower than one stream, so it has to save something.
        if sum(chunk.size for chunk in chunks if chunk in places) < blob.size // 8:
            return None
        return _Assembly(chunks, partial(self._content, places), self._context)

    async def _split(self, blob: Digest) -> list[Digest]:
        request = SplitBlobRequest(
            instance_name=self._channel.instance,
            blob_digest=wire.digest_message(blob),
            digest_function=wire.function_name(blob.function),
        )
        reply = await self._channel.call(wire.STORAGE + "SplitBlob", request, SplitBlobResponse)
        return [wire.digest_of(chunk, blob.function) for chunk in reply.chunk_digests]

    def _exchange_places(
        self, blob: Digest, chunks: list[Digest]
    ) -> dict[Digest, tuple[Digest, int]]:
        """Where each chunk was last seen. From now on, that is in `blob`."""
        cache, places = self._context.cache, {}
        for chunk in chunks:
            offset, _, key = (cache.get(_PLACE_PREFIX + chunk.key) or b"").partition(b" ")
            if key and key in cache:
                places[chunk] = Digest.from_key(key), int(offset)
        offsets = accumulate((chunk.size for chunk in chunks), initial=0)
        cache.put_blocking(
            (_PLACE_PREFIX + chunk.key, b"%d %b" % (offset, blob.key))
            for chunk, offset in zip(chunks, offsets, strict=False)
        )
        return places

    async def _content(
        self, places: dict[Digest, tuple[Digest, int]], chunk: Digest
    ) -> tuple[bytes, bool]:
        """And whether it came from the cache."""
        if chunk in places:
            data = self._blocks.peek(*places[chunk], chunk.size)
            if data is not None and await run_blocking(chunk.function.digest_of, data) == chunk:
                return data, True
        pieces, size = [], 0
        async with self._read(chunk, 0) as stream:
            async for piece in stream:
                pieces.append(piece)
                if (size := size + len(piece)) > chunk.size:
                    raise CorruptError(f"the chunk {chunk} is too long")
        return b"".join(pieces), False


class _Assembly:
    """The chunks in order, a group at a time. The caller checks the whole against its digest."""

    def __init__(
        self,
        chunks: list[Digest],
        content: Callable[[Digest], Awaitable[tuple[bytes, bool]]],
        context: FetchContext,
    ) -> None:
        self._waiting = deque(chunks)
        self._content = content
        self._statistics = context.statistics

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        group, contents, size = [], {}, 0
        while self._waiting and size < _GROUP_BYTES:
            group.append(self._waiting.popleft())
            size += group[-1].size
        if not group:
            raise StopAsyncIteration

        async def get(chunk: Digest) -> None:
            contents[chunk] = await self._content(chunk)

        await run_all((partial(get, chunk) for chunk in set(group)), _CHUNKS_AT_ONCE)
        # Whoever takes these counts them all as fetched.
        self._statistics.bytes_fetched -= sum(each.size for each in group if contents[each][1])
        return b"".join(contents[chunk][0] for chunk in group)
