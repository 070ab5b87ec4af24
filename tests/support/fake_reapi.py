"""A CAS and Remote Asset server for injecting faults and other servers' deviations.

`fake_reapi_settings` combines its switches into the servers that it stands for.
"""

import base64
import hashlib
import re
import threading
from collections import Counter, defaultdict, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import chain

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


def _is_utf8(directory):
    """Go's protobuf refuses a message with any other name in it."""
    message = storage.Directory.FromString(directory)
    names = [node.name for node in (*message.files, *message.directories, *message.symlinks)]
    return all(name.decode(errors="replace").encode() == name for name in names)


class FakeReapi:
    def __init__(self, function="sha256", *, address=f"{LOOPBACK}:0", tls=None, **behaviour):
        self.function = function
        self.instance = ""  # None takes any.
        self.advertised_batch = 0
        self.real_batch = 4 << 20
        self.largest_message = 4 << 20  # gRPC's default.
        self.most_replies = None  # In a batch. The others are left out.
        self.zstd = False  # Or True, or "advertised" alone.
        self.read_bytes = 64 << 10
        self.read_limit = "unimplemented"  # Or "fails-if-short" or "honoured".
        self.zstd_offset = False  # Whether a compressed read honours its offset.
        self.resumes = False  # Whether a broken write keeps its bytes.
        self.early_write = True  # Whether the write of a blob that is there ends at once.
        self.already_exists = False  # Another client is always quicker to upload.
        self.read_only = False  # Uploads seem to succeed.
        self.qualifiers = None  # The prefixes of those that it takes. None takes all.
        self.checksums = ()  # The algorithms that it checks, if one stands alone.
        self.fetch_errors = "inline"  # Or "call".
        self.repeats_qualifiers = False
        self.names_function = True
        self.denies_directories = False  # Unless they were pushed.
        self.pushed_is_old = False
        self.split = None  # A function from a blob to its chunks.
        self.tree_style = "pages"  # Or "single", "stream", "fails-on-missing" or "reordered".
        self.unimplemented = set()
        self.token = None  # Or a function from the service's name to its token.
        self.refuses_items = False  # In a batch, a bad token fails each item and not the call.
        self.inline_status = None
        self.empty_directory_reply = False
        self.on_fetch = lambda request: None
        self.mangle = lambda data: data
        self.break_after = deque()  # The next streams end with UNAVAILABLE after so many bytes.
        self.failures = defaultdict(deque)  # The next calls of a method end with these codes,
        # or with pairs of a code and a message.
        self.stalled = set()  # Hashes, or methods, that get no answer until `resume`.
        self.stall_after = 0  # How many bytes of a stalled stream get through.
        assert set(behaviour) <= set(vars(self))
        vars(self).update(behaviour)

        self.blobs, self.directories, self.files = {}, {}, {}
        self.partial = {}
        self.requests = defaultdict(list)
        self.headers = {}
        self.served = Counter()
        self.active = self.most_active = 0
        self._lock = threading.Condition()
        self._tls = tls
        self._listen(address)
        scheme = "grpcs" if tls else "grpc"
        self.remote = address if "unix:" in address else f"{scheme}://{LOOPBACK}:{self.port}"

    def _listen(self, address):
        options = [("grpc.max_receive_message_length", self.largest_message)]
        self._server = grpc.server(ThreadPoolExecutor(64), self._handlers(), options=options)
        if self._tls:
            self.port = self._server.add_secure_port(address, self._tls)
        else:
            self.port = self._server.add_insecure_port(address)

    @contextmanager
    def down(self):
        """Calls break, and connections are refused."""
        self._server.stop(0).wait()
        self.resume()
        try:
            yield
        finally:
            self._listen(f"{LOOPBACK}:{self.port}")
            self._server.start()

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
                "BatchUpdateBlobs": (self._batch_update, storage.BatchUpdateBlobsRequest),
                "FindMissingBlobs": (self._find_missing, storage.FindMissingBlobsRequest),
                "SplitBlob": (self._split, split_pb2.SplitBlobRequest),
                "GetTree": (self._get_tree, storage.GetTreeRequest),
            },
            wire.BYTESTREAM: {
                "Read": (self._read, bytestream.ReadRequest),
                "Write": (self._write, bytestream.WriteRequest),
                "QueryWriteStatus": (self._query, bytestream.QueryWriteStatusRequest),
            },
            wire.PUSH: {
                "PushDirectory": (partial(self._push, "directories"), asset.PushRequest),
                "PushBlob": (partial(self._push, "files"), asset.PushRequest),
            },
            wire.FETCH: {
                "FetchDirectory": (self._fetch_directory, asset.FetchRequest),
                "FetchBlob": (self._fetch_blob, asset.FetchRequest),
            },
        }
        return [
            grpc.method_handlers_generic_handler(
                service.strip("/"),
                {name: self._handler(service, name, *how) for name, how in table.items()},
            )
            for service, table in methods.items()
        ]

    def _handler(self, service, name, replies, request_type):
        def serve(requests, context):
            with self._counted():
                request = next(requests)
                if refusal := self._admit(service.strip("/"), name, request, context):
                    yield refusal.SerializeToString()
                    return
                given = chain([request], requests) if name == "Write" else request
                for reply in replies(given, context):
                    yield reply.SerializeToString()

        # On the wire, a single message is a stream of one.
        return grpc.stream_stream_rpc_method_handler(serve, request_type.FromString)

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

    def _admit(self, service, name, request, context):
        self.requests[name].append(request)
        self.headers = headers = dict(context.invocation_metadata())
        self._stall_on(name, context)
        offered = headers.get("authorization")
        token = self.token(service) if callable(self.token) else self.token
        if token and offered != f"Bearer {token}":
            if self.refuses_items and name.startswith("Batch"):
                return self._refused_items(request)
            context.abort(StatusCode.UNAUTHENTICATED, f"bad token {offered}")
        if name in self.unimplemented:
            context.abort(StatusCode.UNIMPLEMENTED, "not here")
        if self.failures[name]:
            failure = self.failures[name].popleft()
            context.abort(*(failure if isinstance(failure, tuple) else (failure, "injected")))
        if self.instance not in (None, getattr(request, "instance_name", self.instance)):
            context.abort(StatusCode.INVALID_ARGUMENT, "unknown instance")
        return None

    def _refused_items(self, request):
        status = {"code": StatusCode.PERMISSION_DENIED.value[0]}
        if isinstance(request, storage.BatchReadBlobsRequest):
            reply_type, digests = storage.BatchReadBlobsResponse, request.digests
        else:
            reply_type = storage.BatchUpdateBlobsResponse
            digests = [item.digest for item in request.requests]
        return reply_type(responses=[{"digest": each, "status": status} for each in digests])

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
        for digest in list(reversed(request.digests))[: self.most_replies]:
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

    def _find_missing(self, request, context):
        missing = [d for d in request.blob_digests if d.size_bytes and d.hash not in self.blobs]
        yield storage.FindMissingBlobsResponse(missing_blob_digests=reversed(missing))

    def _keep(self, hex_hash, size, data):
        if (self.hash_of(data), len(data)) != (hex_hash, size):
            return StatusCode.INVALID_ARGUMENT
        if not self.read_only:
            self.blobs[hex_hash] = data
        return StatusCode.ALREADY_EXISTS if self.already_exists else StatusCode.OK

    def _batch_update(self, request, context):
        if 0 < self.advertised_batch < sum(len(item.data) for item in request.requests):
            context.abort(StatusCode.INVALID_ARGUMENT, "too much")
        reply = storage.BatchUpdateBlobsResponse()
        for item in list(reversed(request.requests))[: self.most_replies]:
            code = self._keep(item.digest.hash, item.digest.size_bytes, item.data)
            reply.responses.add(digest=item.digest).status.code = code.value[0]
        yield reply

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

    def _push(self, kind, request, context):
        if not request.uris:
            context.abort(StatusCode.INVALID_ARGUMENT, "no URI")
        getattr(self, kind).update(dict.fromkeys(request.uris, request.digest))
        yield asset.PushResponse()

    def _fetch_directory(self, request, context):
        if self.empty_directory_reply:
            yield asset.FetchResponse()
            return
        self._check_request(request, context)
        is_too_old = self.pushed_is_old and request.oldest_content_accepted.seconds
        if self.denies_directories and (
            is_too_old or self.directories.keys().isdisjoint(request.uris)
        ):
            context.abort(
                StatusCode.PERMISSION_DENIED, "HTTP Fetching of directories is not supported!"
            )
        yield self._fetch(request, self.directories, context)

    def _fetch_blob(self, request, context):
        self._check_request(request, context)
        reply = self._fetch(request, self.files, context)
        checksum = {each.name: each.value for each in request.qualifiers}.get("checksum.sri", "")
        algorithm, _, expected = checksum.partition("-")
        if algorithm in self.checksums and " " not in checksum and reply.digest.hash:
            actual = hashlib.new(algorithm, self.blobs[reply.digest.hash]).digest()
            if base64.b64encode(actual).decode() != expected:
                if self.fetch_errors == "call":
                    context.abort(StatusCode.INTERNAL, "Fetched content did not match checksum.sri")
                reply = asset.FetchResponse(status={"code": NOT_FOUND})
        yield reply

    def _check_request(self, request, context):
        names = [each.name for each in request.qualifiers]
        if not request.uris or len(set(names)) < len(names):
            context.abort(StatusCode.INVALID_ARGUMENT, "no URI, or a qualifier twice")
        if self.qualifiers and not all(name.startswith(self.qualifiers) for name in names):
            context.abort(StatusCode.INVALID_ARGUMENT, "unsupported qualifier")

    def _fetch(self, request, known, context):
        self.on_fetch(request)
        reply = asset.FetchResponse()
        uri = next((uri for uri in request.uris if uri in known), None)
        if self.inline_status or uri is None:
            code = self.inline_status or StatusCode.NOT_FOUND
            if self.fetch_errors == "call":
                context.abort(code, "the origin said no")
            reply.status.code, reply.status.message = code.value[0], "the origin said no"
            return reply
        reply.uri = uri
        reply.digest.CopyFrom(known[uri])
        if self.repeats_qualifiers:
            reply.qualifiers.extend(request.qualifiers)
        if self.function != "sha256" and self.names_function:
            reply.digest_function = self._function_value()
        return reply
