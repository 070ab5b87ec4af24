"""A CAS as an origin: BatchReadBlobs for small blobs, ByteStream for large ones."""

from collections.abc import (
    AsyncIterable,
    AsyncIterator,
    Awaitable,
    Callable,
    Iterator,
    Mapping,
    Sequence,
)
from contextlib import asynccontextmanager
from functools import partial

from cas.clients.reapi import wire
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.protos.bytestream_pb2 import ReadRequest, ReadResponse
from cas.clients.reapi.protos.storage_pb2 import (
    BatchReadBlobsRequest,
    BatchReadBlobsResponse,
    CacheCapabilities,
    Compressor,
    GetCapabilitiesRequest,
    ServerCapabilities,
)
from cas.clients.reapi.status import RejectedError, error_of
from cas.digest import Digest
from cas.errors import (
    CasError,
    CorruptError,
    DeniedError,
    NotFoundError,
    UnavailableError,
    UnsupportedError,
)
from cas.fetching.context import FetchContext, Statistics
from cas.fetching.origin import BatchTooLargeError, Origin, Replica
from cas.fetching.receiver import Receiver
from cas.fetching.retry import retrying
from cas.util.compression import zstd_chunks
from cas.util.threads import ThreadedChunks

# Well under gRPC's usual 4 MiB, and small enough that a reader does not wait long for its blob.
_BATCH_BYTES = 3 << 19


async def get_capabilities(channel: Channel, timeout: float) -> CacheCapabilities:
    request = GetCapabilitiesRequest(instance_name=channel.instance)
    ask = partial(channel.call, wire.CAPABILITIES + "GetCapabilities", request, ServerCapabilities)
    try:
        reply = await retrying(lambda _: ask(), timeout, channel.name)
    except UnsupportedError:
        return CacheCapabilities()
    return reply.cache_capabilities


class Storage(Origin[Digest]):
    """The blobs of one instance of a CAS."""

    keys_per_batch = 8192
    batch_bytes = _BATCH_BYTES

    def __init__(self, channel: Channel, statistics: Statistics) -> None:
        self.name = channel.name
        self._channel = channel
        self._statistics = statistics
        self._has_zstd = False
        self._assembled: Callable[[Digest], Awaitable[AsyncIterable[bytes] | None]] | None = None
        # Brings content back after it has left the CAS. Only a Remote Asset source can.
        self.refetch: Callable[[], Awaitable[object]] | None = None

    def use(self, offered: CacheCapabilities) -> None:
        if offered.max_batch_total_size_bytes > 0:
            self.batch_bytes = min(offered.max_batch_total_size_bytes, _BATCH_BYTES)
        self._has_zstd = Compressor.ZSTD in offered.supported_compressors

    async def fetch_batch(self, keys: Sequence[Digest], receiver: Receiver[Digest]) -> None:
        await receiver.add_all(await self.read_batch(keys))

    async def read_batch(self, digests: Sequence[Digest]) -> Mapping[Digest, bytes | CasError]:
        self._statistics.requests += 1
        asked = {(digest.hash.hex(), digest.size): digest for digest in digests}
        request = BatchReadBlobsRequest(
            instance_name=self._channel.instance,
            digest_function=wire.function_name(digests[0].function),
            acceptable_compressors=[Compressor.ZSTD] if self._has_zstd else [],
        )
        for hex_hash, size in asked:
            request.digests.add(hash=hex_hash, size_bytes=size)
        try:
            reply = await self._channel.call(
                wire.STORAGE + "BatchReadBlobs", request, BatchReadBlobsResponse
            )
        except (RejectedError, UnsupportedError) as error:
            raise BatchTooLargeError(str(error)) from None
        absent = UnavailableError(f"{self.name} left the blob out of its reply")
        results: dict[Digest, bytes | CasError] = dict.fromkeys(digests, absent)
        for item in reply.responses:  # Matched by digest: servers reorder and merge them.
            if digest := asked.get((item.digest.hash, item.digest.size_bytes)):
                results[digest] = self._content(item, digest)
        return results

    def _content(self, item: BatchReadBlobsResponse.Response, digest: Digest) -> bytes | CasError:
        if item.status.code:
            return error_of(item.status, self.name)
        if item.compressor != Compressor.ZSTD:
            return item.data
        try:
            # One byte more than expected shows an excess without inflating all of it.
            return next(zstd_chunks(iter([item.data]), digest.size + 1), b"")
        except CorruptError as error:
            return error

    async def replicas(self, digest: Digest) -> Sequence[Replica]:
        return [Replica(self.name, partial(self._read_best, digest))]

    def use_splitting(self, context: FetchContext) -> None:
        from cas.clients.reapi.splitting import Splitter

        self._assembled = Splitter(self._channel, self._read, context).assembled

    @asynccontextmanager
    async def _read_best(self, digest: Digest, offset: int) -> AsyncIterator[AsyncIterable[bytes]]:
        if self._assembled and offset == 0 and (chunks := await self._assembled(digest)):
            try:
                yield chunks
            except NotFoundError as error:  # Only a chunk. The next attempt asks for the blob.
                raise UnavailableError(str(error)) from None
        else:
            async with self._read(digest, offset) as stream:
                yield stream

    @asynccontextmanager
    async def _read(self, digest: Digest, offset: int) -> AsyncIterator[ThreadedChunks]:
        # Buildbarn ignores the offset of a compressed read, and it and bazel-remote refuse a
        # read_limit. So a read from an offset is plain and open-ended, and the reader cancels it.
        self._statistics.requests += 1
        compressed = self._has_zstd and offset == 0
        kind = "compressed-blobs/zstd" if compressed else "blobs"
        request = ReadRequest(
            resource_name=wire.resource_name(self._channel.instance, kind, digest),
            read_offset=offset,
        )
        async with self._channel.stream(wire.BYTESTREAM + "Read", request, ReadResponse) as replies:
            chunks: Iterator[bytes] = (reply.data for reply in replies)
            yield ThreadedChunks(zstd_chunks(chunks) if compressed else chunks)

    async def renew(self, cause: CasError) -> bool:
        if isinstance(cause, DeniedError):
            return self._channel.credentials.expire()
        if self.refetch is None:
            return False
        await self.refetch()
        return True
