"""A CAS and Remote Asset server for injecting faults and other servers' deviations.

`settings` combines its switches into the servers that it stands for.
"""

import hashlib
import threading
from collections import Counter, defaultdict, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain

import blake3
import grpc
from grpc import StatusCode

from cas.clients.reapi.protos import storage_pb2 as storage
from tests.support import model
from tests.support.environment import LOOPBACK
from tests.support.fake_reapi.assets import AssetService
from tests.support.fake_reapi.bytestream import ByteStreamService
from tests.support.fake_reapi.storage import StorageService


class FakeReapi(StorageService, ByteStreamService, AssetService):
    """The switches, the content, and the faults that can befall any call."""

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
        methods = self._storage_methods() | self._bytestream_methods() | self._assets_methods()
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

    def _stall_on(self, what, context):
        with self._lock:
            while what in self.stalled and context.is_active():
                self._lock.wait(0.05)

    def _function_value(self):
        return storage.DigestFunction.Value.Value(self.function.upper())

    def _keep(self, hex_hash, size, data):
        if (self.hash_of(data), len(data)) != (hex_hash, size):
            return StatusCode.INVALID_ARGUMENT
        if not self.read_only:
            self.blobs[hex_hash] = data
        return StatusCode.ALREADY_EXISTS if self.already_exists else StatusCode.OK
