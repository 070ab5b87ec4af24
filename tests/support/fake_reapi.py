"""A CAS and Remote Asset server for injecting faults and other servers' deviations."""

import hashlib
import threading
from collections import Counter, defaultdict, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import blake3
import grpc
import zstandard
from grpc import StatusCode

from cas.clients.reapi import wire
from cas.clients.reapi.protos import asset_pb2 as asset
from cas.clients.reapi.protos import bytestream_pb2 as bytestream
from cas.clients.reapi.protos import split_pb2
from cas.clients.reapi.protos import storage_pb2 as storage
from tests.support import model
from tests.support.environment import LOOPBACK

NOT_FOUND = StatusCode.NOT_FOUND.value[0]


class FakeReapi:
    def __init__(self, function="sha256", *, address=f"{LOOPBACK}:0", tls=None, **behaviour):
        self.function = function
        self.instance = ""
        self.advertised_batch = 0
        self.real_batch = 4 << 20
        self.zstd = False
        self.split = None  # A function from a blob to its chunks.
        self.tree_style = "pages"  # Or "single", "stream", "fails-on-missing" or "reordered".
        self.unimplemented = set()
        self.token = None
        self.inline_status = None
        self.empty_directory_reply = False
        self.on_fetch = lambda request: None
        self.mangle = lambda data: data
        self.break_after = deque()  # The next streams end with UNAVAILABLE after so many bytes.
        self.failures = defaultdict(deque)  # The next calls of a method end with these codes.
        self.stalled = set()  # Hashes, or methods, that get no answer until `resume`.
        self.stall_after = 0  # How many bytes of a stalled stream get through.
        assert set(behaviour) <= set(vars(self))
        vars(self).update(behaviour)

        self.blobs, self.directories, self.files = {}, {}, {}
        self.requests = defaultdict(list)
        self.headers = {}
        self.served = Counter()
        self.active = self.most_active = 0
        self._lock = threading.Condition()
        self._server = grpc.server(ThreadPoolExecutor(64), handlers=self._handlers())
        if tls:
            self.port = self._server.add_secure_port(address, tls)
        else:
            self.port = self._server.add_insecure_port(address)
        scheme = "grpcs" if tls else "grpc"
        self.remote = address if "unix:" in address else f"{scheme}://{LOOPBACK}:{self.port}"

    def __enter__(self):
        self._server.start()
        return self

    def __exit__(self, *_):
        self.resume()
        self._server.stop(0).wait()

    def resume(self):
        with self._lock:
            self.stalled = set()
            self._lock.notify_all()

    def hash_of(self, data):
        hasher = blake3.blake3() if self.function == "blake3" else hashlib.new(self.function)
        hasher.update(data)
        return hasher.hexdigest()

    def add_blob(self, data):
        if data:  # Like real servers, which need not store the empty blob.
            self.blobs[self.hash_of(data)] = data
        return storage.Digest(hash=self.hash_of(data), size_bytes=len(data))

    def add_tree(self, tree):
        message = storage.Directory()
        for name, entry in sorted(tree.items()):
            if isinstance(entry, dict):
                message.directories.add(name=name, digest=self.add_tree(entry))
            elif isinstance(entry, model.Link):
                message.symlinks.add(name=name, target=entry.target)
            else:
                digest = self.add_blob(entry.data)
                message.files.add(name=name, digest=digest, is_executable=entry.executable)
        return self.add_blob(message.SerializeToString())

    def publish(self, tree, uri="urn:test:tree"):
        """Returns the arguments that name the tree."""
        self.directories[uri] = self.add_tree(tree)
        return uri, "--remote", self.remote

    def publish_message(self, message, scheme="cas"):
        digest = self.add_blob(message.SerializeToString())
        return f"{scheme}:{digest.hash}/{digest.size_bytes}", "--remote", self.remote

    def call_count(self):
        return sum(map(len, self.requests.values()))

    def _handlers(self):
        methods = {
            wire.CAPABILITIES: {
                "GetCapabilities": (self._capabilities, storage.GetCapabilitiesRequest)
            },
            wire.STORAGE: {
                "BatchReadBlobs": (self._batch_read, storage.BatchReadBlobsRequest),
                "SplitBlob": (self._split, split_pb2.SplitBlobRequest),
                "GetTree": (self._get_tree, storage.GetTreeRequest),
            },
            wire.BYTESTREAM: {"Read": (self._read, bytestream.ReadRequest)},
            wire.FETCH: {
                "FetchDirectory": (self._fetch_directory, asset.FetchRequest),
                "FetchBlob": (self._fetch_blob, asset.FetchRequest),
            },
        }
        return [
            grpc.method_handlers_generic_handler(
                service.strip("/"), {name: self._handler(name, *how) for name, how in table.items()}
            )
            for service, table in methods.items()
        ]

    def _handler(self, name, replies, request_type):
        def serve(request, context):
            with self._counted():
                self._admit(name, request, context)
                for reply in replies(request, context):
                    yield reply.SerializeToString()

        # On the wire, a unary reply is a stream of one.
        return grpc.unary_stream_rpc_method_handler(serve, request_type.FromString)

    @contextmanager
    def _counted(self):
        with self._lock:
            self.active += 1
            self.most_active = max(self.most_active, self.active)
        try:
            yield
        finally:
            with self._lock:
                self.active -= 1

    def _admit(self, name, request, context):
        self.requests[name].append(request)
        self.headers = dict(context.invocation_metadata())
        self._stall_on(name, context)
        offered = self.headers.get("authorization")
        if self.token and offered != f"Bearer {self.token}":
            context.abort(StatusCode.UNAUTHENTICATED, f"bad token {offered}")
        if name in self.unimplemented:
            context.abort(StatusCode.UNIMPLEMENTED, "not here")
        if self.failures[name]:
            context.abort(self.failures[name].popleft(), "injected")
        if getattr(request, "instance_name", self.instance) != self.instance:
            context.abort(StatusCode.INVALID_ARGUMENT, "unknown instance")

    def _stall_on(self, what, context):
        with self._lock:
            while what in self.stalled and context.is_active():
                self._lock.wait(0.05)

    def _function_value(self):
        return storage.DigestFunction.Value.Value(self.function.upper())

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
        for digest in reversed(request.digests):
            self._stall_on(digest.hash, context)
            item = reply.responses.add(digest=digest)
            if digest.hash not in self.blobs:
                item.status.code = NOT_FOUND
                continue
            self.served[digest.hash] += 1
            item.data = self.mangle(self.blobs[digest.hash])
            if storage.Compressor.ZSTD in request.acceptable_compressors:
                item.data, item.compressor = zstandard.compress(item.data), storage.Compressor.ZSTD
        yield reply

    def _read(self, request, context):
        *prefix, hex_hash, _ = request.resource_name.split("/")
        is_compressed = "compressed-blobs" in prefix
        expected = [self.instance, "compressed-blobs/zstd" if is_compressed else "blobs"]
        expected.append("blake3" if self.function == "blake3" else "")
        if "/".join(prefix) != "/".join(filter(None, expected)):
            context.abort(StatusCode.INVALID_ARGUMENT, "bad resource name")
        if request.read_limit:
            context.abort(StatusCode.UNIMPLEMENTED, "no read_limit, as in Buildbarn")
        if hex_hash not in self.blobs:
            context.abort(StatusCode.NOT_FOUND, "no such blob")
        self.served[hex_hash] += 1
        data = self.mangle(self.blobs[hex_hash])
        # Like Buildbarn, which ignores the offset of a compressed read.
        data = zstandard.compress(data) if is_compressed else data[request.read_offset :]
        limit = self.break_after.popleft() if self.break_after else len(data)
        for start in range(0, len(data), 64 << 10):
            if start >= limit:
                context.abort(StatusCode.UNAVAILABLE, "broken off")
            yield bytestream.ReadResponse(data=data[start : start + (64 << 10)])
            if start >= self.stall_after:
                self._stall_on(hex_hash, context)

    def _split(self, request, context):
        chunks = self.split(self.blobs[request.blob_digest.hash])
        yield split_pb2.SplitBlobResponse(chunk_digests=[self.add_blob(each) for each in chunks])

    def _get_tree(self, request, context):
        hashes, found = [request.root_digest.hash], []
        for each in hashes:
            if each in self.blobs:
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

    def _fetch_directory(self, request, context):
        yield (
            asset.FetchResponse()
            if self.empty_directory_reply
            else self._fetch(request, self.directories)
        )

    def _fetch_blob(self, request, context):
        yield self._fetch(request, self.files)

    def _fetch(self, request, known):
        self.on_fetch(request)
        reply = asset.FetchResponse()
        uri = next((uri for uri in request.uris if uri in known), None)
        if self.inline_status or uri is None:
            code = self.inline_status or StatusCode.NOT_FOUND
            reply.status.code, reply.status.message = code.value[0], "the origin said no"
            return reply
        reply.uri = uri
        reply.digest.CopyFrom(known[uri])
        if self.function != "sha256":
            reply.digest_function = self._function_value()
        return reply
