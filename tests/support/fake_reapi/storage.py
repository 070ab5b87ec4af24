"""The Capabilities and ContentAddressableStorage services."""

import zstandard
from grpc import StatusCode

from cas.clients.reapi import wire
from cas.clients.reapi.protos import split_pb2
from cas.clients.reapi.protos import storage_pb2 as storage


def _is_utf8(directory):
    """Go's protobuf refuses a message with any other name in it."""
    message = storage.Directory.FromString(directory)
    names = [node.name for node in (*message.files, *message.directories, *message.symlinks)]
    return all(name.decode(errors="replace").encode() == name for name in names)


class StorageService:
    """A part of `FakeReapi`, whose switches and content it uses."""

    def _storage_methods(self):
        return {
            wire.CAPABILITIES: {
                "GetCapabilities": (self._capabilities, storage.GetCapabilitiesRequest)
            },
            wire.STORAGE: {
                "BatchReadBlobs": (self._batch_read, storage.BatchReadBlobsRequest),
                "BatchUpdateBlobs": (self._batch_update, storage.BatchUpdateBlobsRequest),
                "FindMissingBlobs": (self._find_missing, storage.FindMissingBlobsRequest),
                "SplitBlob": (self._split, split_pb2.SplitBlobRequest),
                "GetTree": (self._get_tree, storage.GetTreeRequest),
            },
        }

    def _capabilities(self, request, context):
        yield storage.ServerCapabilities(
            cache_capabilities=storage.CacheCapabilities(
                digest_functions=[self._function_value()],
                split_blob_support=self.split is not None,
                max_batch_total_size_bytes=self.advertised_batch,
                supported_compressors=[storage.Compressor.ZSTD] if self.zstd else [],
            )
        )

    def _batch_read(self, request, context):
        limit = self.advertised_batch or self.real_batch
        if sum(digest.size_bytes for digest in request.digests) > limit:
            context.abort(StatusCode.INVALID_ARGUMENT, "too much")
        if self.function == "blake3" and request.digest_function != self._function_value():
            context.abort(StatusCode.FAILED_PRECONDITION, "wrong digest function")
        reply = storage.BatchReadBlobsResponse()
        for digest in list(reversed(request.digests))[: self.most_replies]:
            self._stall_on(digest.hash, context)
            item = reply.responses.add(digest=digest)
            if digest.hash not in self.blobs:
                item.status.code = StatusCode.NOT_FOUND.value[0]
                continue
            self.served[digest.hash] += 1
            item.data = self.mangle(self.blobs[digest.hash])
            if storage.Compressor.ZSTD in request.acceptable_compressors:
                item.data, item.compressor = zstandard.compress(item.data), storage.Compressor.ZSTD
        yield reply

    def _find_missing(self, request, context):
        missing = [d for d in request.blob_digests if d.size_bytes and d.hash not in self.blobs]
        yield storage.FindMissingBlobsResponse(missing_blob_digests=reversed(missing))

    def _batch_update(self, request, context):
        if 0 < self.advertised_batch < sum(len(item.data) for item in request.requests):
            context.abort(StatusCode.INVALID_ARGUMENT, "too much")
        reply = storage.BatchUpdateBlobsResponse()
        for item in list(reversed(request.requests))[: self.most_replies]:
            code = self._keep(item.digest.hash, item.digest.size_bytes, item.data)
            reply.responses.add(digest=item.digest).status.code = code.value[0]
        yield reply

    def _refused_items(self, request):
        status = {"code": StatusCode.PERMISSION_DENIED.value[0]}
        if isinstance(request, storage.BatchReadBlobsRequest):
            reply_type, digests = storage.BatchReadBlobsResponse, request.digests
        else:
            reply_type = storage.BatchUpdateBlobsResponse
            digests = [item.digest for item in request.requests]
        return reply_type(responses=[{"digest": each, "status": status} for each in digests])

    def _split(self, request, context):
        chunks = self.split(self.blobs[request.blob_digest.hash])
        yield split_pb2.SplitBlobResponse(chunk_digests=[self.add_blob(each) for each in chunks])

    def _get_tree(self, request, context):
        hashes, found = [request.root_digest.hash], []
        for each in hashes:
            if each in self.blobs and (self.tree_style != "single" or _is_utf8(self.blobs[each])):
                found.append(self.blobs[each])
                message = storage.Directory.FromString(self.blobs[each])
                hashes += [node.digest.hash for node in message.directories]
            elif self.tree_style == "fails-on-missing":
                context.abort(StatusCode.NOT_FOUND, "a child is missing")
        if self.tree_style == "single":
            yield storage.GetTreeResponse(directories=found * 2)
        elif self.tree_style == "reordered":  # As if encoded anew, with a field that was not there.
            yield storage.GetTreeResponse(directories=[data + b"\x2a\x00" for data in found])
        elif self.tree_style == "stream":
            for start in range(0, len(found), 7):
                yield storage.GetTreeResponse(directories=found[start : start + 7])
        else:
            start = int(request.page_token or 0)
            token = str(start + 50) if start + 50 < len(found) else ""
            yield storage.GetTreeResponse(
                directories=found[start : start + 50], next_page_token=token
            )
