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

from google.rpc.status_pb2 import Status

from cas.clients.reapi import wire
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.protos.bytestream_pb2 import ReadRequest, ReadResponse
from cas.clients.reapi.protos.storage_pb2 import (
    BatchReadBlobsRequest,
    BatchReadBlobsResponse,
    BatchUpdateBlobsResponse,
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
from cas.fetching.receiver import GuessReceiver, Receiver
from cas.util.compression import zstd_chunks
from cas.util.threads import ThreadedChunks

# Well under gRPC's usual 4 MiB, and small enough that a reader does not wait long for its blob.
_BATCH_BYTES = 3 << 19
_READ = wire.BYTESTREAM + "Read"


async def get_capabilities(channel: Channel) -> CacheCapabilities:
    request = GetCapabilitiesRequest(instance_name=channel.instance)
    try:
        reply = await channel.persist(
            wire.CAPABILITIES + "GetCapabilities", request, ServerCapabilities
        )
    except UnsupportedError:
        return CacheCapabilities()
    return reply.cache_capabilities


def item_statuses(reply: BatchReadBlobsResponse | BatchUpdateBlobsResponse) -> Iterator[Status]:
    return (item.status for item in reply.responses)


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
        channel = self._channel.second() if isinstance(receiver, GuessReceiver) else self._channel
        await receiver.add_all(results := await self.read_batch(keys, channel))
        if any(key not in results for key in keys):  # Fewer at a time, and at last by a stream.
            raise BatchTooLargeError(f"{self.name} left the blob out of its reply")

    async def read_batch(
        self, digests: Sequence[Digest], channel: Channel | None = None
    ) -> Mapping[Digest, bytes | CasError]:
        """Without those for which the reply had no place."""
        self._statistics.requests += 1
        asked = {digest.hex_and_size(): digest for digest in digests}
        request = BatchReadBlobsRequest(
            instance_name=self._channel.instance,
            digest_function=wire.function_name(digests[0].function),
            acceptable_compressors=[Compressor.ZSTD] if self._has_zstd else [],
        )
        for hex_hash, size in asked:
            request.digests.add(hash=hex_hash, size_bytes=size)
        try:
            reply = await (channel or self._channel).call(
                wire.STORAGE + "BatchReadBlobs", request, BatchReadBlobsResponse, item_statuses
            )
        except (RejectedError, UnsupportedError) as error:
            raise BatchTooLargeError(str(error)) from None
        results: dict[Digest, bytes | CasError] = {}
        for item in reply.responses:  # Matched by digest: servers reorder and merge them.
            digest = asked.get((item.digest.hash, item.digest.size_bytes))
            if digest and not isinstance(content := self._content(item, digest), RejectedError):
                results[digest] = content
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
        try:
            async with self._channel.stream(_READ, request, ReadResponse) as replies:
                chunks: Iterator[bytes] = (reply.data for reply in replies)
                yield ThreadedChunks(zstd_chunks(chunks) if compressed else chunks)
        except (RejectedError, UnsupportedError) as error:
            if not compressed:
                raise
            self._has_zstd = False  # A proxy may pass on capabilities that it lacks itself.
            raise UnavailableError(str(error)) from None

    async def has(self, digest: Digest) -> bool:
        """By starting to read it, which takes no more rights than a mount has."""
        try:
            async with self._read(digest, 0):
                return True
        except NotFoundError:
            return False

    async def renew(self, cause: CasError) -> bool:
        if self.refetch is None or isinstance(cause, DeniedError):  # The channel renews tokens.
            return False
        await self.refetch()
        return True
