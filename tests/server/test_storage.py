"""CAS, ByteStream and ActionCache."""

import threading
from contextlib import closing
from types import SimpleNamespace

import pytest
import zstandard
from grpc_health.v1 import health_pb2, health_pb2_grpc

from cas.clients.reapi import wire
from cas.clients.reapi.protos import bytestream_pb2 as bytestream
from cas.clients.reapi.protos import storage_pb2 as storage
from cas.clients.reapi.protos.bytestream_pb2 import WriteRequest
from cas.digest import SHA256
from cas.server.reapi.directory import claimed
from cas.server.reapi.local import LocalStore
from cas.server.reapi.storage_service import StorageService
from tests.support import model
from tests.support.environment import wait_until
from tests.support.model import MIB, noise
from tests.support.served import digest_of, failing, name_of

ZSTD = storage.Compressor.ZSTD


def committed(served, name):
    request = bytestream.QueryWriteStatusRequest(resource_name=name)
    return served.call(
        wire.BYTESTREAM + "QueryWriteStatus", request, bytestream.QueryWriteStatusResponse
    )


def test_the_items_of_a_batch_fail_one_by_one(served):
    good, packed, large, wrong = noise(100), bytes(9000), noise(MIB), noise(101)
    request = storage.BatchUpdateBlobsRequest()
    request.requests.add(digest=digest_of(good), data=good)
    request.requests.add(digest=digest_of(packed), data=zstandard.compress(packed), compressor=ZSTD)
    request.requests.add(digest=digest_of(large), data=large)
    request.requests.add(digest=digest_of(wrong), data=good)
    request.requests.add(digest=storage.Digest(hash="../x", size_bytes=1), data=b"x")
    reply = served.call(
        wire.STORAGE + "BatchUpdateBlobs", request, storage.BatchUpdateBlobsResponse
    )
    assert [item.status.code for item in reply.responses] == [0, 0, 0, 3, 3]

    request = storage.BatchReadBlobsRequest(
        digests=map(digest_of, (good, packed, large, b"", wrong))
    )
    reply = served.call(wire.STORAGE + "BatchReadBlobs", request, storage.BatchReadBlobsResponse)
    assert [item.data for item in reply.responses] == [good, packed, large, b"", b""]
    assert [item.status.code for item in reply.responses] == [0, 0, 0, 0, 5]
    assert not served.has(storage.Digest(hash=digest_of(good).hash, size_bytes=99))
    request.digests.extend([digest_of(large)] * 4)
    with failing("INVALID_ARGUMENT"):
        served.call(wire.STORAGE + "BatchReadBlobs", request, storage.BatchReadBlobsResponse)


def test_a_batch_for_another_machine_is_compressed_where_that_helps(tmp_path, stack):
    stack(claimed(tmp_path))
    store = stack(closing(LocalStore(tmp_path, 16 * MIB)))
    blobs = {SHA256.digest_of(data): data for data in (bytes(9000), noise(9000))}
    store.write_many(blobs)
    request = storage.BatchReadBlobsRequest(
        digests=map(wire.digest_message, blobs), acceptable_compressors=[ZSTD]
    )
    [read] = (each for each in StorageService(store).methods() if "BatchRead" in each.path)
    far = SimpleNamespace(context=SimpleNamespace(peer=lambda: "ipv4:192.0.2.1:5000"))
    zeros, random = read.answer(request, far).responses
    assert (zeros.compressor, zstandard.decompress(zeros.data)) == (ZSTD, bytes(9000))
    assert (random.compressor, random.data) == (0, noise(9000))


@pytest.mark.parametrize("size", [10, 3 * MIB + 1])
def test_reads_by_range_and_compressed(served, size):
    data = noise(size)
    digest = served.upload(data)
    assert served.read(digest, "some/instance/blobs") == data
    assert served.read(digest, read_offset=3, read_limit=size - 5) == data[3:-2]
    assert served.read(digest, read_offset=size) == b""
    packed = served.read(digest, "compressed-blobs/zstd", read_offset=2)
    assert zstandard.decompress(packed, max_output_size=size) == data[2:]
    with failing("OUT_OF_RANGE"):
        served.read(digest, read_offset=size + 1)
    with failing("INVALID_ARGUMENT"):
        served.read(digest, "compressed-blobs/zstd", read_limit=1)
    with failing("NOT_FOUND"):
        served.read(digest_of(data + b"!"))


@pytest.mark.parametrize("kind", ["blobs", "compressed-blobs/zstd"])
def test_a_broken_write_is_resumed(served, kind):
    data, encode = noise(3 * MIB, kind), bytes if kind == "blobs" else zstandard.compress
    name = f"main/uploads/1/{kind}/{name_of(digest_of(data))}/extra"
    assert committed(served, name) == bytestream.QueryWriteStatusResponse()
    served.write([WriteRequest(resource_name=name, data=encode(data[:10]))])
    assert committed(served, name).committed_size == 10
    stalled = threading.Event()

    def requests():
        yield WriteRequest(resource_name=name, write_offset=5, data=encode(data[5 : 2 * MIB]))
        stalled.wait()

    call = served.write(requests(), how="future")
    wait_until(lambda: committed(served, name).committed_size > MIB, "the first part")
    call.cancel()
    stalled.set()
    offset = committed(served, name).committed_size
    assert not served.has(digest_of(data))
    rest = encode(data[offset:])
    last = WriteRequest(resource_name=name, write_offset=offset, data=rest, finish_write=True)
    assert served.write([last]).committed_size == offset + len(rest)
    assert committed(served, name).complete
    assert served.read(digest_of(data)) == data
    again = served.write([WriteRequest(resource_name=name)])
    assert again.committed_size == (len(data) if kind == "blobs" else -1)


@pytest.mark.parametrize(
    ("kind", "sent", "offset"),
    [
        ("blobs", b"wrong", 0),
        ("blobs", b"rig", 0),
        ("blobs", b"right and more", 0),
        ("blobs", b"ight", 1),
        ("compressed-blobs/zstd", b"not zstd", 0),
        ("compressed-blobs/zstd", zstandard.compress(bytes(50 * MIB)), 0),
        ("compressed-blobs/brotli", b"right", 0),
    ],
    ids=range(7),
)
def test_a_wrong_write_stores_nothing(served, kind, sent, offset):
    name = f"uploads/2/{kind}/{name_of(digest_of(b'right'))}"
    with failing("INVALID_ARGUMENT"):
        served.write(
            [WriteRequest(resource_name=name, write_offset=offset, data=sent, finish_write=True)]
        )
    assert not served.has(digest_of(b"right"))
    assert not list((served.store / "drafts").iterdir())


def test_get_tree_can_go_on_from_any_page(served, tmp_path):
    tree = model.write(model.source_tree(directories=10, files_each=1), tmp_path / "tree")
    served.push(tree, "urn:test:paged")

    def pages(root, **fields):
        request = storage.GetTreeRequest(root_digest=root, **fields)
        return list(
            served.call(wire.STORAGE + "GetTree", request, storage.GetTreeResponse, "unary_stream")
        )

    root = served.fetched("Directory", "urn:test:paged")
    first = pages(root, page_size=4)
    assert [len(page.directories) for page in first] == [4, 4, 4, 3]
    assert digest_of(first[0].directories[0]) == root
    assert not first[-1].next_page_token
    assert pages(root, page_size=4, page_token=first[1].next_page_token) == first[2:]
    with failing("NOT_FOUND"):
        pages(digest_of(b"no such directory"))


def test_a_result_is_a_hit_only_with_all_its_outputs(served):
    action, output = digest_of(b"an action"), b"an output"
    root = storage.Directory(files=[storage.FileNode(name=b"a", digest=digest_of(output))])
    tree = served.upload(storage.Tree(root=root.SerializeToString()).SerializeToString())
    result = storage.ActionResult.FromString(b"\x20\x07")  # An exit code, which we do not declare.
    result.output_directories.add(tree_digest=tree)
    update = storage.UpdateActionResultRequest(action_digest=action, action_result=result)
    served.call(wire.ACTION_CACHE + "UpdateActionResult", update, storage.ActionResult)

    def get(**fields):
        request = storage.GetActionResultRequest(action_digest=action, **fields)
        return served.call(wire.ACTION_CACHE + "GetActionResult", request, storage.ActionResult)

    with failing("NOT_FOUND"):
        get()
    served.upload(output)
    assert get().SerializeToString() == result.SerializeToString()
    with failing("NOT_FOUND"):
        get(instance_name="other")


@pytest.mark.parametrize("service", ["", wire.FETCH.strip("/")])
def test_health(served, service):
    reply = health_pb2_grpc.HealthStub(served.channel).Check(
        health_pb2.HealthCheckRequest(service=service)
    )
    assert reply.status == reply.SERVING
