"""The ByteStream service."""

import re
from itertools import chain

import zstandard
from grpc import StatusCode

from cas.clients.reapi import wire
from cas.clients.reapi.protos import bytestream_pb2 as bytestream


class ByteStreamService:
    """A part of `FakeReapi`, whose switches and content it uses."""

    def _bytestream_methods(self):
        return {
            wire.BYTESTREAM: {
                "Read": (self._read, bytestream.ReadRequest),
                "Write": (self._write, bytestream.WriteRequest),
                "QueryWriteStatus": (self._query, bytestream.QueryWriteStatusRequest),
            },
        }

    def _parse_name(self, name, context, *kinds):
        """The kind, hash and size in a resource name."""
        instance = ".*?" if self.instance is None else re.escape(self.instance)
        function = "blake3/" if self.function == "blake3" else ""
        slash = "/" if self.instance else "/?" if self.instance is None else ""
        pattern = rf"{instance}{slash}({'|'.join(kinds)})/{function}([0-9a-f]+)/(\d+)"
        if not (match := re.fullmatch(pattern, name)):
            context.abort(StatusCode.INVALID_ARGUMENT, "bad resource name")
        return match[1], match[2], int(match[3])

    def _read(self, request, context):
        kinds = ("blobs", "compressed-blobs/zstd")
        kind, hex_hash, size = self._parse_name(request.resource_name, context, *kinds)
        is_compressed, offset = kind != "blobs", request.read_offset
        if is_compressed and self.zstd is not True:
            context.abort(StatusCode.UNIMPLEMENTED, "unsupported compressor")
        if request.read_limit and self.read_limit == "unimplemented":
            context.abort(StatusCode.UNIMPLEMENTED, "no partial downloads")
        is_short = 0 < request.read_limit < size - offset
        if not 0 <= offset <= size or (is_short and self.read_limit == "fails-if-short"):
            context.abort(StatusCode.OUT_OF_RANGE, "bad offset or limit")
        if hex_hash not in self.blobs:
            context.abort(StatusCode.NOT_FOUND, "no such blob")
        self.served[hex_hash] += 1
        data = self.mangle(self.blobs[hex_hash])
        if is_compressed:
            data = zstandard.compress(data[offset:] if self.zstd_offset else data)
        else:
            data = data[offset:][: request.read_limit or None]
        limit = self.break_after.popleft() if self.break_after else len(data)
        for start in range(0, len(data), self.read_bytes):
            if start >= limit:
                context.abort(StatusCode.UNAVAILABLE, "broken off")
            yield bytestream.ReadResponse(data=data[start : start + self.read_bytes])
            if start >= self.stall_after:
                self._stall_on(hex_hash, context)

    def _upload(self, name, context):
        return self._parse_name(name, context, "uploads/[0-9a-f-]{36}/blobs")[1:]

    def _write(self, requests, context):
        first = next(requests)
        name = first.resource_name
        hex_hash, size = self._upload(name, context)
        if self.read_only or (self.early_write and hex_hash in self.blobs):
            yield bytestream.WriteResponse(committed_size=size)
            return
        data = self.partial.setdefault(name, bytearray()) if self.resumes else bytearray()
        limit = len(data) + (self.break_after.popleft() if self.break_after else size + 1)
        for request in chain([first], requests):
            if request.write_offset != len(data) or request.resource_name not in ("", name):
                context.abort(StatusCode.INVALID_ARGUMENT, "wrong offset or name")
            data += request.data
            if len(data) >= limit:
                context.abort(StatusCode.UNAVAILABLE, "broken off")
            self._stall_on(hex_hash, context)
        if not request.finish_write:
            context.abort(StatusCode.INVALID_ARGUMENT, "the write was not finished")
        if (code := self._keep(hex_hash, size, bytes(data))) != StatusCode.OK:
            context.abort(code, "not stored")
        yield bytestream.WriteResponse(committed_size=size)

    def _query(self, request, context):
        hex_hash, size = self._upload(request.resource_name, context)
        is_complete = hex_hash in self.blobs
        size = size if is_complete else len(self.partial.get(request.resource_name, b""))
        yield bytestream.QueryWriteStatusResponse(committed_size=size, complete=is_complete)
