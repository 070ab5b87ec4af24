"""Puts blobs into any CAS: asks what it lacks, sends small ones in batches and streams the rest."""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial

import trio
from google.rpc import code_pb2

from cas.clients.reapi import wire
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.protos import bytestream_pb2, storage_pb2
from cas.clients.reapi.protos.bytestream_pb2 import QueryWriteStatusResponse
from cas.clients.reapi.status import AlreadyThereError, RejectedError, error_of
from cas.clients.reapi.storage import item_statuses
from cas.digest import Digest
from cas.errors import CasError, NotFoundError, UnavailableError, UnsupportedError
from cas.fetching.retry import StallTimer
from cas.util.groups import groups_by_size
from cas.util.tasks import run_all
from cas.util.threads import run_blocking

# A blob's bytes from an offset on, in chunks. It may block.
ReadFrom = Callable[[int], Iterator[bytes]]

_BATCH_BYTES = 2 << 20
_ITEM_OVERHEAD = 200
_DIGESTS_PER_QUESTION = 2000  # So the server works on some while the next are encoded.
_QUESTIONS_AT_ONCE = 16
_FEWEST_DIGESTS = 100
_WRITE_BYTES = 256 << 10  # So that a limit of 1 MiB on messages does no harm.
_AT_ONCE = 4


def batches(digests: Sequence[Digest], most_bytes: int) -> Iterator[list[Digest]]:
    return groups_by_size(digests, lambda digest: digest.size + _ITEM_OVERHEAD, most_bytes)


def _in_pieces(chunks: Iterator[bytes]) -> Iterator[bytes]:
    return (c[at : at + _WRITE_BYTES] for c in chunks for at in range(0, len(c), _WRITE_BYTES))


class Uploader:
    """The digests of one call must have one function."""

    def __init__(self, channel: Channel, offered: storage_pb2.CacheCapabilities) -> None:
        self._channel = channel
        self._digests_per_question = _DIGESTS_PER_QUESTION
        self.batch_bytes = min(offered.max_batch_total_size_bytes or _BATCH_BYTES, _BATCH_BYTES)

    async def missing(self, digests: Sequence[Digest]) -> list[Digest]:
        absent: set[tuple[str, int]] = set()

        async def ask(some: Sequence[Digest]) -> None:
            if len(some) <= self._digests_per_question:
                try:
                    return absent.update(await self._absent_of(some))
                except RejectedError:  # No server tells how large a message it takes.
                    if len(some) <= _FEWEST_DIGESTS:
                        raise
                    self._digests_per_question = min(self._digests_per_question, len(some) // 2)
            step = self._digests_per_question
            parts = (partial(ask, some[at : at + step]) for at in range(0, len(some), step))
            return await run_all(parts, _QUESTIONS_AT_ONCE)

        if digests:
            await ask(digests)
        return [each for each in digests if each.hex_and_size() in absent] if absent else []

    async def _absent_of(self, digests: Sequence[Digest]) -> list[tuple[str, int]]:
        request = storage_pb2.FindMissingBlobsRequest(
            instance_name=self._channel.instance,
            digest_function=wire.function_name(digests[0].function),
        )
        add = request.blob_digests.add
        for hex_hash, size in map(Digest.hex_and_size, digests):
            if size:
                add(hash=hex_hash, size_bytes=size)
        if not request.blob_digests:
            return []
        reply = await self._channel.persist(
            wire.STORAGE + "FindMissingBlobs", request, storage_pb2.FindMissingBlobsResponse
        )
        named = reply.missing_blob_digests
        return [(each.hash, each.size_bytes) for each in named if each.size_bytes]

    async def upload(
        self, blobs: Mapping[Digest, ReadFrom], advance: Callable[[int], None] = lambda _: None
    ) -> set[Digest]:
        """Returns those of which the server said that it had them already."""
        already_there: set[Digest] = set()

        async def stream(digest: Digest) -> None:
            try:
                await self._stream(digest, blobs[digest], advance)
            except AlreadyThereError:
                already_there.add(digest)

        async def send(batch: list[Digest]) -> None:
            if batch[0].size + _ITEM_OVERHEAD > self.batch_bytes:
                return await stream(batch[0])
            unsent = await run_blocking(lambda: {each: b"".join(blobs[each](0)) for each in batch})
            # It may have a limit that it keeps quiet, or not say which blob it has already.
            with suppress(RejectedError, UnsupportedError, AlreadyThereError):
                await self._channel.retrying(partial(self._send_batch, unsent, already_there))
            advance(sum(digest.size for digest in batch if digest not in unsent))
            for digest in unsent:
                await stream(digest)
            return None

        jobs = (partial(send, batch) for batch in batches(list(blobs), self.batch_bytes))
        await run_all(jobs, _AT_ONCE)
        return already_there

    async def _send_batch(
        self, unsent: dict[Digest, bytes], already_there: set[Digest], timer: StallTimer
    ) -> None:
        """Removes from `unsent` what the server confirms."""
        request = storage_pb2.BatchUpdateBlobsRequest(
            instance_name=self._channel.instance,
            digest_function=wire.function_name(next(iter(unsent)).function),
        )
        for digest, data in unsent.items():
            request.requests.add(digest=wire.digest_message(digest), data=data)
        reply = await self._channel.call(
            wire.STORAGE + "BatchUpdateBlobs",
            request,
            storage_pb2.BatchUpdateBlobsResponse,
            item_statuses,
        )
        statuses = {item.digest.hash: item.status for item in reply.responses}
        failure = None
        for digest in list(unsent):
            if (status := statuses.get(digest.hash.hex())) is None:
                continue
            if status.code == code_pb2.ALREADY_EXISTS:
                already_there.add(digest)
            elif status.code:
                failure = failure or error_of(status, self._channel.name)
                continue
            del unsent[digest]
            timer.extend()
        if failure:
            raise failure

    async def _stream(self, digest: Digest, read: ReadFrom, advance: Callable[[int], None]) -> None:
        name = wire.resource_name(self._channel.instance, f"uploads/{uuid.uuid4()}/blobs", digest)
        token = trio.lowlevel.current_trio_token()
        furthest = 0
        unreadable: list[Exception] = []

        def requests(offset: int, timer: StallTimer) -> Iterator[bytestream_pb2.WriteRequest]:
            nonlocal furthest
            try:
                for chunk in _in_pieces(read(offset)):
                    start, offset = offset, offset + len(chunk)
                    # First, as the server may take this one and break off before we are resumed.
                    advance(max(0, offset - furthest))
                    furthest = max(furthest, offset)
                    yield bytestream_pb2.WriteRequest(
                        resource_name=name, write_offset=start, data=chunk
                    )
                    token.run_sync_soon(timer.reached, offset)
            except (CasError, OSError, trio.RunFinishedError) as error:
                unreadable.append(error)
                return
            yield bytestream_pb2.WriteRequest(
                resource_name=name, write_offset=offset, finish_write=True
            )

        async def attempt(timer: StallTimer) -> None:
            written = await self._written(name) if furthest else QueryWriteStatusResponse()
            if written.complete:
                return
            offset = written.committed_size if 0 <= written.committed_size <= furthest else 0
            try:
                reply = await self._channel.send(
                    wire.BYTESTREAM + "Write",
                    partial(requests, offset, timer),
                    bytestream_pb2.WriteResponse,
                )
            finally:
                if unreadable:
                    raise unreadable[0]
            if reply.committed_size == -1:
                raise AlreadyThereError
            if reply.committed_size != digest.size:
                raise UnavailableError(f"{self._channel.name} took only a part of {digest}")

        try:
            await self._channel.retrying(attempt)
        finally:
            advance(digest.size - furthest)

    async def _written(self, name: str) -> QueryWriteStatusResponse:
        request = bytestream_pb2.QueryWriteStatusRequest(resource_name=name)
        with suppress(NotFoundError, UnsupportedError, RejectedError):
            method = wire.BYTESTREAM + "QueryWriteStatus"
            return await self._channel.call(method, request, QueryWriteStatusResponse)
        return QueryWriteStatusResponse()
