"""A store that is another server: blobs in its CAS, and records in its ActionCache."""

import math
import os
import threading
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Generator,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import TypeVar

import trio
from cachetools import LRUCache
from google.rpc import code_pb2

from cas.clients.reapi import wire
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.protos import storage_pb2
from cas.clients.reapi.protos.storage_pb2 import ActionResult
from cas.clients.reapi.push import read_bytes, read_file
from cas.clients.reapi.status import AlreadyThereError, FullError
from cas.clients.reapi.storage import Storage
from cas.clients.reapi.upload import Uploader, batches
from cas.digest import SHA256, Digest, HashFunction
from cas.errors import CasError, NotFoundError
from cas.fetching.context import Statistics
from cas.fetching.origin import BatchTooLargeError
from cas.fetching.retry import StallTimer
from cas.server.reapi.errors import CallError, not_found, store_full
from cas.server.reapi.store import Store

T = TypeVar("T")

_REMEMBERED_SIZES = 100_000


class UpstreamStore(Store):
    """What is kept, and for how long, is up to the other server."""

    is_shared = True

    def __init__(
        self,
        channel: Channel,
        offered: storage_pb2.CacheCapabilities,
        drafts: Path,
        limit: int,
    ) -> None:
        self.functions = wire.known_functions(offered.digest_functions) or [SHA256]
        self.drafts = drafts
        self._channel = channel
        self._storage = Storage(channel, Statistics())
        self._storage.use(offered)
        self._uploader = Uploader(channel, offered)
        self._token = trio.lowlevel.current_trio_token()
        self._draft_room = limit
        self._reserving = threading.Lock()
        # The API has no way to ask for a blob by its hash alone.
        self._sizes: LRUCache[tuple[HashFunction, bytes], int] = LRUCache(_REMEMBERED_SIZES)
        self._sizing = threading.Lock()

    def _run(self, work: Callable[[], Awaitable[T]]) -> T:
        try:
            return trio.from_thread.run(work, trio_token=self._token)
        except CasError as error:
            codes = {
                NotFoundError: code_pb2.NOT_FOUND,
                FullError: code_pb2.RESOURCE_EXHAUSTED,
                AlreadyThereError: code_pb2.ALREADY_EXISTS,
            }
            code = codes.get(type(error), code_pb2.UNAVAILABLE)
            raise CallError(code, f"upstream: {error}") from None

    def missing(self, digests: Sequence[Digest]) -> list[Digest]:
        missing = self._run(partial(self._uploader.missing, digests))
        self._remember(set(digests).difference(missing))
        return missing

    def _remember(self, present: Iterable[Digest]) -> None:
        with self._sizing:
            self._sizes.update({(each.function, each.hash): each.size for each in present})

    def size_of(self, function: HashFunction, raw_hash: bytes) -> int | None:
        with self._sizing:
            return self._sizes.get((function, raw_hash))

    def read_many(self, digests: Sequence[Digest]) -> list[bytes | None]:
        found: dict[Digest, bytes | None] = {}
        wanted = [digest for digest in dict.fromkeys(digests) if digest.size]
        for batch in batches(wanted, self._uploader.batch_bytes):
            found |= self._run(partial(self._read_batch, batch))
        for digest in wanted:
            if digest not in found:  # It fits in no batch, or its batch failed in some way.
                found[digest] = None if self.missing([digest]) else b"".join(self.read(digest))
        return [found.get(digest, b"") for digest in digests]

    async def _read_batch(self, batch: list[Digest]) -> dict[Digest, bytes | None]:
        if batch[0].size >= self._uploader.batch_bytes:
            return {}
        try:
            results = await self._channel.retrying(lambda _: self._storage.read_batch(batch))
        except BatchTooLargeError:
            return {}
        return {
            digest: result if isinstance(result, bytes) else None
            for digest, result in results.items()
            if isinstance(result, NotFoundError)
            or (isinstance(result, bytes) and digest.function.digest_of(result) == digest)
        }

    def read(self, digest: Digest, offset: int = 0) -> Generator[bytes, None, None]:
        if offset == digest.size:
            if self.missing([digest]):
                raise not_found(digest)
            return
        exits = AsyncExitStack()
        [replica] = self._run(partial(self._storage.replicas, digest))
        chunks: AsyncIterator[bytes] | None = None
        position = offset

        async def next_chunk(_: StallTimer) -> bytes:
            nonlocal chunks, position
            stream, chunks = chunks, None  # After a failure, another starts where this one ended.
            if stream is None:
                await exits.aclose()
                stream = aiter(await exits.enter_async_context(replica.open(position)))
            chunk = await anext(stream, b"")
            chunks, position = stream, position + len(chunk)
            return chunk

        try:
            received = iter(partial(self._run, partial(self._channel.retrying, next_chunk)), b"")
            yield from received if offset else _verified(received, digest)
        finally:
            self._run(exits.aclose)

    def write_many(self, blobs: Mapping[Digest, bytes]) -> None:
        absent = {each: partial(read_bytes, blobs[each]) for each in self.missing(list(blobs))}
        self._run(partial(self._uploader.upload, absent))
        self._remember(absent)

    def adopt(self, digest: Digest, draft: Path) -> None:
        if self.missing([digest]):
            read = partial(read_file, os.fsencode(draft), draft.stat())
            self._run(partial(self._uploader.upload, {digest: read}))
            self._remember([digest])

    def reserve(self, size: int) -> None:
        with self._reserving:
            if size > self._draft_room:
                raise store_full()
            self._draft_room -= size

    def room(self) -> float:
        return math.inf

    def load_result(self, instance: str, action: Digest) -> ActionResult | None:
        request = storage_pb2.GetActionResultRequest(
            instance_name=self._channel.instance,
            action_digest=wire.digest_message(action),
            digest_function=wire.function_name(action.function),
        )
        try:
            return self._call("GetActionResult", request)
        except CallError as error:
            if error.code != code_pb2.NOT_FOUND:
                raise
        return None

    def save_result(self, instance: str, action: Digest, result: ActionResult) -> None:
        request = storage_pb2.UpdateActionResultRequest(
            instance_name=self._channel.instance,
            action_digest=wire.digest_message(action),
            action_result=result,
            digest_function=wire.function_name(action.function),
        )
        try:
            self._call("UpdateActionResult", request)
        except CallError as error:
            if error.code != code_pb2.ALREADY_EXISTS:
                raise

    def _call(
        self,
        method: str,
        request: storage_pb2.GetActionResultRequest | storage_pb2.UpdateActionResultRequest,
    ) -> ActionResult:
        return self._run(
            partial(self._channel.persist, wire.ACTION_CACHE + method, request, ActionResult)
        )

    def load_record(self, key: bytes) -> bytes | None:
        result = self.load_result("", self._action(key)[0])
        if result is None or not result.output_files:
            return None
        return self.read_many([wire.digest_of(result.output_files[0].digest, self.functions[0])])[0]

    def save_record(self, keys: Sequence[bytes], value: bytes) -> None:
        """As the one output of an action that nobody runs."""
        digest = self.functions[0].digest_of(value)
        result = ActionResult()
        result.output_files.add(path=b"record.json", digest=wire.digest_message(digest))
        for key in keys:
            action, blobs = self._action(key)
            self.write_many(blobs | {digest: value})
            self.save_result("", action, result)

    def _action(self, key: bytes) -> tuple[Digest, dict[Digest, bytes]]:
        """Also the blobs that define it, which a server may want to have before its result."""
        digest_of = self.functions[0].digest_of
        command = storage_pb2.Command(arguments=["fsmount-asset", key.hex()]).SerializeToString()
        action = storage_pb2.Action(
            command_digest=wire.digest_message(digest_of(command)),
            input_root_digest=wire.digest_message(digest_of(b"")),
        ).SerializeToString()
        return digest_of(action), {digest_of(each): each for each in (command, action)}


def _verified(chunks: Iterator[bytes], digest: Digest) -> Iterator[bytes]:
    """What is packed or unpacked gets a digest of its own, so no client could tell later."""
    hasher, size = digest.function.new(), 0
    for chunk in chunks:
        hasher.update(chunk)
        size += len(chunk)
        if size >= digest.size and hasher.digest() != digest.hash:
            break
        yield chunk
    if hasher.digest() != digest.hash:
        raise CallError(code_pb2.DATA_LOSS, f"upstream: its copy of {digest} is damaged")
