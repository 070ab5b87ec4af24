"""The ByteStream service: large blobs, by range and resumably, plain or with zstd."""

from collections.abc import Iterator
from contextlib import closing
from itertools import chain

import zstandard
from google.rpc import code_pb2

from cas.clients.reapi import wire
from cas.clients.reapi.protos import bytestream_pb2 as api
from cas.server.exposure import Rights
from cas.server.reapi.errors import CallError, invalid
from cas.server.reapi.resource_names import READ_NAME, WRITE_NAME, parse_resource
from cas.server.reapi.router import Call, Method
from cas.server.reapi.store import Store
from cas.server.reapi.uploads import Uploads
from cas.util.chunks import CHUNK_BYTES
from cas.util.compression import zstd_chunks


class ByteStreamService:
    def __init__(self, store: Store, uploads: Uploads) -> None:
        self._store = store
        self._uploads = uploads

    def methods(self) -> list[Method]:
        stream = wire.BYTESTREAM
        return [
            Method(stream + "Read", self._read, api.ReadRequest, Rights.FETCH, "replies"),
            Method(stream + "Write", self._write, api.WriteRequest, Rights.PUSH, "requests"),
            Method(
                stream + "QueryWriteStatus", self._query, api.QueryWriteStatusRequest, Rights.PUSH
            ),
        ]

    def _read(self, request: api.ReadRequest, _: Call) -> Iterator[api.ReadResponse]:
        digest, is_compressed = parse_resource(self._store, READ_NAME, request.resource_name)
        if not 0 <= request.read_offset <= digest.size:
            raise CallError(code_pb2.OUT_OF_RANGE, f"the offset is outside {digest}")
        if request.read_limit < 0 or (is_compressed and request.read_limit):
            raise invalid("read_limit may not be negative, nor be set for a compressed read")
        with closing(self._store.read(digest, request.read_offset)) as whole:
            chunks = _limited(whole, request.read_limit or digest.size)
            for chunk in _compressed(chunks) if is_compressed else chunks:
                for start in range(0, len(chunk), 2 * CHUNK_BYTES):
                    yield api.ReadResponse(data=chunk[start : start + 2 * CHUNK_BYTES])

    def _write(self, requests: Iterator[api.WriteRequest], _: Call) -> api.WriteResponse:
        first = next(requests, api.WriteRequest())
        digest, is_compressed = parse_resource(self._store, WRITE_NAME, first.resource_name)
        if not self._store.missing([digest]):
            return api.WriteResponse(committed_size=-1 if is_compressed else digest.size)
        self._store.check_room(digest.size)
        incoming = _Incoming(first, requests)
        with self._uploads.resume(first.resource_name, digest, first.write_offset) as upload:
            for chunk in zstd_chunks(iter(incoming)) if is_compressed else incoming:
                upload.write(chunk)
            if not incoming.is_finished:
                return api.WriteResponse(committed_size=upload.size)
            upload.finish()
        return api.WriteResponse(committed_size=incoming.offset)

    def _query(self, request: api.QueryWriteStatusRequest, _: Call) -> api.QueryWriteStatusResponse:
        """An unknown upload has 0 bytes. With the API's NOT_FOUND, Bazel would not try again."""
        digest, _is_compressed = parse_resource(self._store, WRITE_NAME, request.resource_name)
        size = self._uploads.resumable_size(request.resource_name)
        if not self._store.missing([digest]):
            return api.QueryWriteStatusResponse(committed_size=digest.size, complete=True)
        return api.QueryWriteStatusResponse(committed_size=size)


class _Incoming:
    """The data of one Write call."""

    def __init__(self, first: api.WriteRequest, rest: Iterator[api.WriteRequest]) -> None:
        self._requests = chain([first], rest)
        self._name = first.resource_name
        self.offset = first.write_offset
        self.is_finished = False

    def __iter__(self) -> Iterator[bytes]:
        for request in self._requests:
            if request.resource_name not in ("", self._name):
                raise invalid("the resource's name changed during the write")
            if request.write_offset != self.offset:
                raise invalid(f"write_offset is {request.write_offset}, not {self.offset}")
            data = request.data
            self.offset += len(data)
            self.is_finished = request.finish_write
            yield data
            if self.is_finished:
                return


def _limited(chunks: Iterator[bytes], size: int) -> Iterator[bytes]:
    for chunk in chunks:
        yield chunk[:size]
        if (size := size - len(chunk)) <= 0:
            return


def _compressed(chunks: Iterator[bytes]) -> Iterator[bytes]:
    compressor = zstandard.ZstdCompressor(level=1).compressobj()
    yield from map(compressor.compress, chunks)
    yield compressor.flush()
