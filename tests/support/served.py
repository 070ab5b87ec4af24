"""A real `fsmount serve`, and plain gRPC calls to it."""

import base64
import hashlib
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import grpc
import pytest

from cas.clients.reapi import wire
from cas.clients.reapi.protos import asset_pb2 as asset
from cas.clients.reapi.protos import bytestream_pb2 as bytestream
from cas.clients.reapi.protos import storage_pb2 as storage
from cas.digest import FUNCTIONS
from tests.support.environment import LOOPBACK


def digest_of(data):
    return storage.Digest(hash=hashlib.sha256(data).hexdigest(), size_bytes=len(data))


def name_of(digest):
    return f"{digest.hash}/{digest.size_bytes}"


def sri(data, function="sha256"):
    value = base64.b64encode(FUNCTIONS[function].digest_of(data).hash).decode()
    return {"checksum.sri": f"{function}-{value}"}


@contextmanager
def failing(code):
    with pytest.raises(grpc.RpcError) as caught:
        yield caught
    assert caught.value.code().name == code, caught.value.details()


class Client:
    def __init__(self, port, tls=None, token=None):
        target = f"{LOOPBACK}:{port}"
        self.channel = grpc.secure_channel(target, tls) if tls else grpc.insecure_channel(target)
        self._metadata = [("authorization", f"Bearer {token}")] if token else []

    def call(self, method, request, reply, kind="unary_unary", deadline=60, how="__call__"):
        invoke = getattr(self.channel, kind)(
            method, lambda m: m.SerializeToString(), reply.FromString
        )
        return getattr(invoke, how)(request, timeout=deadline, metadata=self._metadata)

    def fetch(self, kind, *uris, q=(), deadline=60, how="__call__", **fields):
        request = asset.FetchRequest(uris=uris, qualifiers=_qualifiers(q), **fields)
        return self.call(
            f"{wire.FETCH}Fetch{kind}", request, asset.FetchResponse, deadline=deadline, how=how
        )

    def fetched(self, *arguments, **options):
        reply = self.fetch(*arguments, **options)
        assert reply.status.code == 0, reply.status.message
        return reply.digest

    def associate(self, kind, digest, *uris, q=(), **fields):
        request = asset.PushRequest(uris=uris, digest=digest, qualifiers=_qualifiers(q), **fields)
        self.call(f"{wire.PUSH}Push{kind}", request, asset.PushResponse)

    def write(self, requests, **options):
        method = wire.BYTESTREAM + "Write"
        return self.call(
            method, iter(requests), bytestream.WriteResponse, "stream_unary", **options
        )

    def upload(self, data):
        name = f"uploads/test/blobs/{name_of(digest_of(data))}"
        self.write([bytestream.WriteRequest(resource_name=name, data=data, finish_write=True)])
        return digest_of(data)

    def read(self, digest, kind="blobs", **fields):
        request = bytestream.ReadRequest(resource_name=f"{kind}/{name_of(digest)}", **fields)
        replies = self.call(
            wire.BYTESTREAM + "Read", request, bytestream.ReadResponse, "unary_stream"
        )
        return b"".join(reply.data for reply in replies)

    def storage(self, method, **fields):
        request, reply = (getattr(storage, method + kind) for kind in ("Request", "Response"))
        return self.call(wire.STORAGE + method, request(**fields), reply)

    def actions(self, method, action, **fields):
        request = getattr(storage, f"{method}Request")(action_digest=action, **fields)
        return self.call(wire.ACTION_CACHE + method, request, storage.ActionResult)

    def has(self, digest):
        return not self.storage("FindMissingBlobs", blob_digests=[digest]).missing_blob_digests


def _qualifiers(given):
    pairs = given.items() if isinstance(given, dict) else given
    return [asset.Qualifier(name=name, value=value) for name, value in pairs]


class Served(Client):
    def __init__(self, product, *options):
        self._product = product
        self._options = options
        self.store = Path(tempfile.mkdtemp(prefix="store-", dir=product.home))
        self.log = self.store.with_suffix(".log")
        self.port = 0

    def start(self):
        listen = f"{LOOPBACK}:{self.port}"
        with self.log.open("ab") as log:
            self.process = self._product.popen(
                "serve",
                "--listen",
                listen,
                "--store",
                self.store,
                *self._options,
                stdout=subprocess.PIPE,
                stderr=log,
            )
        with self.process.stdout as output:
            said = output.readline().decode()
        assert said.startswith("listening on "), self.log.read_text()
        self.remote = said.split()[-1]
        self.port = int(self.remote.rpartition(":")[2])
        Client.__init__(self, self.port)

    def kill(self):
        self.channel.close()
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        assert "Traceback" not in self.log.read_text(), self.log.read_text()

    def push(self, path, uri, *options):
        return self._product.run("push", path, uri, "--remote", self.remote, *options)


def metrics_at(port):
    with build_opener(ProxyHandler({})).open(f"http://{LOOPBACK}:{port}/metrics") as reply:
        lines = reply.read().decode().splitlines()
    return {line.rpartition(" ")[0]: float(line.split()[-1]) for line in lines if line[0] != "#"}
