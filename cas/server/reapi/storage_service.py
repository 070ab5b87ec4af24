"""The ContentAddressableStorage and Capabilities services."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice

import zstandard
from google.rpc import status_pb2

from cas.clients.reapi import wire
from cas.clients.reapi.protos import storage_pb2 as api
from cas.digest import Digest, HashFunction
from cas.errors import CasError, InputError
from cas.server.exposure import Rights
from cas.server.reapi.errors import CallError, invalid, not_found
from cas.server.reapi.limits import MAX_BATCH_BYTES, check_reply
from cas.server.reapi.router import Call, Method, function_for
from cas.server.reapi.store import BlobWriter, Store
from cas.server.reapi.trees import walk
from cas.util.compression import zstd_chunks

_FRAMING_BYTES = 6  # Around a digest, in the reply to a write that succeeds.
_PAGE_DIRECTORIES = 1000
_PAGE_BYTES = 1 << 20
_WORTH_COMPRESSING_BYTES = 512
_LOCAL_PEERS = ("ipv4:127.", "ipv6:[::1]", "ipv6:%5B::1%5D")


class StorageService:
    def __init__(self, store: Store) -> None:
        self._store = store

    def methods(self) -> list[Method]:
        cas = wire.STORAGE
        return [
            Method(
                wire.CAPABILITIES + "GetCapabilities",
                self._capabilities,
                api.GetCapabilitiesRequest,
                Rights.ALL,
            ),
            Method(cas + "FindMissingBlobs", self._find, api.FindMissingBlobsRequest, Rights.ALL),
            Method(cas + "BatchReadBlobs", self._read, api.BatchReadBlobsRequest, Rights.FETCH),
            Method(cas + "BatchUpdateBlobs", self._write, api.BatchUpdateBlobsRequest, Rights.PUSH),
            Method(cas + "GetTree", self._get_tree, api.GetTreeRequest, Rights.FETCH, "replies"),
        ]

    def _capabilities(self, _: api.GetCapabilitiesRequest, call: Call) -> api.ServerCapabilities:
        cache = api.CacheCapabilities(
            digest_functions=map(wire.function_name, self._store.functions),
            max_batch_total_size_bytes=MAX_BATCH_BYTES,
            symlink_absolute_path_strategy=api.SymlinkAbsolutePathStrategy.ALLOWED,
            supported_compressors=[api.Compressor.ZSTD],
            supported_batch_update_compressors=[api.Compressor.ZSTD],
        )
        cache.action_cache_update_capabilities.update_enabled = Rights.PUSH in call.rights
        return api.ServerCapabilities(
            cache_capabilities=cache,
            low_api_version=api.SemVer(major=2),
            high_api_version=api.SemVer(major=2, minor=3),
        )

    def _function(self, value: int, messages: Sequence[api.Digest]) -> HashFunction:
        return function_for(self._store, value, messages[0].hash if messages else "")

    def _find(self, request: api.FindMissingBlobsRequest, _: Call) -> api.FindMissingBlobsResponse:
        function = self._function(request.digest_function, request.blob_digests)
        missing = self._store.missing(
            [wire.digest_of(each, function) for each in request.blob_digests]
        )
        return api.FindMissingBlobsResponse(missing_blob_digests=map(wire.digest_message, missing))

    def _read(self, request: api.BatchReadBlobsRequest, call: Call) -> api.BatchReadBlobsResponse:
        function = self._function(request.digest_function, request.digests)
        reply = api.BatchReadBlobsResponse()
        asked, digests = [], []
        for message in request.digests:
            try:
                digests.append(wire.digest_of(message, function))
                asked.append(message)
            except InputError as error:
                reply.responses.add(digest=message, status=_status(invalid(str(error))))
        _check_batch(sum(digest.size for digest in digests))
        # On one machine, compressing costs both sides more than it saves.
        is_far = not call.context.peer().startswith(_LOCAL_PEERS)
        compresses = is_far and api.Compressor.ZSTD in request.acceptable_compressors
        compress = zstandard.ZstdCompressor(level=1).compress if compresses else None
        add = reply.responses.add
        for message, digest, data in zip(
            asked, digests, self._store.read_many(digests), strict=True
        ):
            if data is None:
                add(digest=message, status=_status(not_found("it")))
            elif (
                compress
                and digest.size >= _WORTH_COMPRESSING_BYTES
                and len(packed := compress(data)) < digest.size
            ):
                add(digest=message, data=packed, compressor=api.Compressor.ZSTD)
            else:
                add(digest=message, data=data)
        return reply

    def _write(self, request: api.BatchUpdateBlobsRequest, _: Call) -> api.BatchUpdateBlobsResponse:
        function = self._function(
            request.digest_function, [each.digest for each in request.requests[:1]]
        )
        _check_batch(sum(max(0, item.digest.size_bytes) for item in request.requests))
        check_reply(sum(item.digest.ByteSize() + _FRAMING_BYTES for item in request.requests))
        reply, writer = api.BatchUpdateBlobsResponse(), BlobWriter(self._store, function)
        for item in request.requests:
            status = reply.responses.add(digest=item.digest).status
            status.SetInParent()
            try:
                digest = wire.digest_of(item.digest, function)
                writer.add(_content(item, digest), expected=digest)
            except CasError as error:
                status.CopyFrom(_status(invalid(str(error))))
        writer.flush()
        return reply

    def _get_tree(self, request: api.GetTreeRequest, _: Call) -> Iterator[api.GetTreeResponse]:
        """A page's token is the number of directories before it."""
        function = self._function(request.digest_function, [request.root_digest])
        root, token = wire.digest_of(request.root_digest, function), request.page_token or "0"
        if not token.isdecimal() or len(token) > 12 or request.page_size < 0:
            raise invalid("the page's token or size is not valid")
        directories = (data for _, data, _ in walk(self._store, root))
        if (first := next(directories)) is None:
            raise not_found(root)
        present = (data for data in chain([first], directories) if data is not None)
        most = min(request.page_size or _PAGE_DIRECTORIES, _PAGE_DIRECTORIES)
        page: list[bytes] = []
        page_bytes = 0
        for number, data in islice(enumerate(present), int(token), None):
            if page and (len(page) == most or page_bytes + len(data) > _PAGE_BYTES):
                yield api.GetTreeResponse(directories=page, next_page_token=str(number))
                page, page_bytes = [], 0
            page.append(data)
            page_bytes += len(data)
        yield api.GetTreeResponse(directories=page)


def _check_batch(size: int) -> None:
    if size > MAX_BATCH_BYTES:
        raise invalid(f"the batch is larger than the limit of {MAX_BATCH_BYTES:,} bytes")


def _content(item: api.BatchUpdateBlobsRequest.Request, digest: Digest) -> bytes:
    if item.compressor == api.Compressor.ZSTD:
        return next(zstd_chunks(iter([item.data]), digest.size + 1), b"")
    if item.compressor:
        raise InputError("the only compressor is zstd")
    return item.data


def _status(error: CallError) -> status_pb2.Status:
    return status_pb2.Status(code=error.code, message=error.message)
