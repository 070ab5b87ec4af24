"""Puts blobs into any CAS: asks what it lacks, sends small ones in batches and streams the rest."""

import uuid
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

import trio
from google.protobuf.message import Message

from cas.clients.reapi import wire
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.protos import bytestream_pb2, storage_pb2
from cas.clients.reapi.status import ExhaustedError, RejectedError, error_of
from cas.digest import Digest
from cas.errors import CasError, DeniedError, NotFoundError, UnsupportedError
from cas.fetching.retry import StallTimer, retrying
from cas.util.tasks import run_all
from cas.util.threads import run_blocking

M = TypeVar("M", bound=Message)
T = TypeVar("T")

# A blob's bytes from an offset on, in chunks of at most 1 MiB. It may block.
ReadFrom = Callable[[int], Iterator[bytes]]

_BATCH_BYTES = 2 << 20
_ITEM_OVERHEAD = 200
_DIGESTS_PER_QUESTION = 10_000
_AT_ONCE = 4


class FullError(CasError):
    """The server has no room, and does not say that waiting would help."""


def batches(digests: Sequence[Digest], most_bytes: int) -> Iterator[list[Digest]]:
    """In order. A blob that fits in no batch comes alone."""
    batch: list[Digest] = []
    size = 0
    for digest in digests:
        size += digest.size + _ITEM_OVERHEAD
        if batch and size > most_bytes:
            yield batch
            batch, size = [], digest.size + _ITEM_OVERHEAD
        batch.append(digest)
    if batch:
        yield batch


class Uploader:
    """The digests of one call must have one function."""

    def __init__(
        self, channel: Channel, offered: storage_pb2.CacheCapabilities, timeout: float
    ) -> None:
        self._channel = channel
        self._timeout = timeout
        self.batch_bytes = min(offered.max_batch_total_size_bytes or _BATCH_BYTES, _BATCH_BYTES)

    async def call(self, method: str, request: Message, response_type: type[M]) -> M:
        return await self.persist(lambda _: self._channel.call(method, request, response_type))

    async def persist(self, attempt: Callable[[StallTimer], Awaitable[T]]) -> T:
        async def with_fresh_credentials(timer: StallTimer) -> T:
            try:
                return await attempt(timer)
            except ExhaustedError as error:
                if error.retry_after:
                    raise
                raise FullError(str(error)) from None
            except DeniedError:
                if not self._channel.credentials.expire():
                    raise
            return await attempt(timer)

        name = self._channel.name
        return await retrying(with_fresh_credentials, self._timeout, name)

    async def missing(self, digests: Sequence[Digest]) -> list[Digest]:
        asked = [digest for digest in digests if digest.size]
        absent: set[tuple[str, int]] = set()
        for start in range(0, len(asked), _DIGESTS_PER_QUESTION):
            request = storage_pb2.FindMissingBlobsRequest(
                instance_name=self._channel.instance,
                blob_digests=map(wire.digest_message, asked[start : start + _DIGESTS_PER_QUESTION]),
                digest_function=wire.function_name(asked[0].function),
            )
            reply = await self.call(
                wire.STORAGE + "FindMissingBlobs", request, storage_pb2.FindMissingBlobsResponse
            )
            absent.update((each.hash, each.size_bytes) for each in reply.missing_blob_digests)
        return [digest for digest in asked if (digest.hash.hex(), digest.size) in absent]

    async def upload(
        self, blobs: Mapping[Digest, ReadFrom], advance: Callable[[int], None] = lambda _: None
    ) -> None:
        async def send(batch: list[Digest]) -> None:
            if batch[0].size + _ITEM_OVERHEAD > self.batch_bytes:
                return await self._stream(batch[0], blobs[batch[0]], advance)
            contents = await run_blocking(
                lambda: {each: b"".join(blobs[each](0)) for each in batch}
            )
            try:
                await self.persist(partial(self._send_batch, contents))
            except (RejectedError, UnsupportedError):  # It may have a limit that it keeps quiet.
                for digest in batch:
                    await self._stream(digest, blobs[digest], advance)
                return None
            return advance(sum(digest.size for digest in batch))

        jobs = (partial(send, batch) for batch in batches(list(blobs), self.batch_bytes))
        await run_all(jobs, _AT_ONCE)

    async def _send_batch(self, contents: Mapping[Digest, bytes], _: StallTimer) -> None:
        request = storage_pb2.BatchUpdateBlobsRequest(
            instance_name=self._channel.instance,
            digest_function=wire.function_name(next(iter(contents)).function),
        )
        for digest, data in contents.items():
            request.requests.add(digest=wire.digest_message(digest), data=data)
        reply = await self._channel.call(
            wire.STORAGE + "BatchUpdateBlobs", request, storage_pb2.BatchUpdateBlobsResponse
        )
        for item in reply.responses:
            if item.status.code:
                raise error_of(item.status, self._channel.name)

    async def _stream(self, digest: Digest, read: ReadFrom, advance: Callable[[int], None]) -> None:
        name = wire.resource_name(self._channel.instance, f"uploads/{uuid.uuid4()}/blobs", digest)
        token = trio.lowlevel.current_trio_token()
        furthest = 0
        unreadable: list[Exception] = []

        def requests(offset: int, timer: StallTimer) -> Iterator[bytestream_pb2.WriteRequest]:
            nonlocal furthest
            try:
                for chunk in read(offset):
                    yield bytestream_pb2.WriteRequest(
                        resource_name=name, write_offset=offset, data=chunk
                    )
                    offset += len(chunk)
                    advance(max(0, offset - furthest))
                    furthest = max(furthest, offset)
                    token.run_sync_soon(timer.reached, offset)
            except (CasError, OSError, trio.RunFinishedError) as error:
                unreadable.append(error)
                return
            yield bytestream_pb2.WriteRequest(
                resource_name=name, write_offset=offset, finish_write=True
            )

        async def attempt(timer: StallTimer) -> None:
            offset = await self._committed(name) if furthest else 0
            try:
                reply = await self._channel.send(
                    wire.BYTESTREAM + "Write",
                    requests(offset, timer),
                    bytestream_pb2.WriteResponse,
                )
            finally:
                if unreadable:
                    raise unreadable[0]
            if reply.committed_size != digest.size:
                raise CasError(f"{self._channel.name} took only a part of {digest}")

        await self.persist(attempt)
        advance(digest.size - furthest)

    async def _committed(self, name: str) -> int:
        request = bytestream_pb2.QueryWriteStatusRequest(resource_name=name)
        with suppress(NotFoundError, UnsupportedError):
            reply = await self._channel.call(
                wire.BYTESTREAM + "QueryWriteStatus",
                request,
                bytestream_pb2.QueryWriteStatusResponse,
            )
            return reply.committed_size
        return 0
