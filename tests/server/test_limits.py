"""Every reply suits a client with gRPC's default limits: 4 MiB, and 8 KiB of headers."""

import signal
from functools import partial
from types import SimpleNamespace

import pytest

from cas.clients.reapi import wire
from cas.clients.reapi.protos import storage_pb2 as storage
from tests.support.model import MIB, noise
from tests.support.served import digest_of, failing, name_of


def items(blobs):
    return [{"digest": digest_of(data), "data": data} for data in blobs]


@pytest.mark.parametrize("size", [256, 2048, MIB])
def test_a_batch_as_large_as_is_advertised(served, size):
    request, method = storage.GetCapabilitiesRequest(), wire.CAPABILITIES + "GetCapabilities"
    offered = served.call(method, request, storage.ServerCapabilities).cache_capabilities
    blobs = [b"%*d" % (size, n) for n in range(offered.max_batch_total_size_bytes // size)]
    served.storage("BatchUpdateBlobs", requests=items(blobs))
    reply = served.storage("BatchReadBlobs", digests=map(digest_of, blobs))
    assert [item.data for item in reply.responses] == blobs


def test_too_many_entries_are_refused(served):
    blobs = [b"%d" % number for number in range(60_000)]
    digests = list(map(digest_of, blobs))
    for method, fields in (
        ("BatchUpdateBlobs", {"requests": items(blobs)}),
        ("BatchReadBlobs", {"digests": digests}),
        ("FindMissingBlobs", {"blob_digests": digests}),
    ):
        with failing("INVALID_ARGUMENT"):
            served.storage(method, **fields)
    assert not served.has(digests[0])


def test_a_directory_too_large_for_get_tree_can_still_be_listed(served, product):
    files = [{"name": b"%0200d" % n, "digest": digest_of(b"")} for n in range(16_000)]
    wide = served.upload(storage.Directory(files=files).SerializeToString())
    top = storage.Directory(directories=[{"name": b"wide", "digest": wide}])
    root = served.upload(top.SerializeToString())
    request = storage.GetTreeRequest(root_digest=root)
    with failing("INVALID_ARGUMENT"):
        list(
            served.call(wire.STORAGE + "GetTree", request, storage.GetTreeResponse, "unary_stream")
        )
    mounted = product.mount(f"cas:{name_of(root)}", "--remote", served.remote)
    assert len(list((mounted / "wide").iterdir())) == len(files)


def test_large_qualifiers_are_not_repeated(served):
    digest, qualifiers = served.upload(b"labelled"), {f"q{n}": "v" * 60_000 for n in range(80)}
    served.associate("Blob", digest, "urn:test:labelled", q=qualifiers)
    assert served.fetched("Blob", "urn:test:labelled", q=qualifiers) == digest


def test_an_error_fits_in_the_headers(served):
    with failing("INVALID_ARGUMENT"):
        served.fetch("Blob", "urn:test:a", q={f"{n}{'🎉' * 200}": "" for n in range(20)})


def test_a_malformed_message_is_refused(served):
    garbage = SimpleNamespace(SerializeToString=lambda: b"\xff")
    with failing("INVALID_ARGUMENT"):
        served.call(wire.STORAGE + "FindMissingBlobs", garbage, storage.FindMissingBlobsResponse)
    with failing("INVALID_ARGUMENT"):
        served.write([garbage])


@pytest.mark.parametrize("size", [10, MIB, 2 * MIB])
def test_inline_outputs_are_stored(served, size):
    action, (out, err, file) = digest_of(b"%d" % size), (noise(size, seed) for seed in "abc")
    result = storage.ActionResult(stdout_raw=out, stdout_digest=digest_of(out), stderr_raw=err)
    result.output_files.add(path=b"a", digest=digest_of(file), contents=file)
    served.actions("UpdateActionResult", action, action_result=result)
    hit = served.actions("GetActionResult", action)
    assert served.read(hit.stdout_digest) == out
    assert served.read(hit.output_files[0].digest) == file
    assert (hit.stderr_raw or served.read(hit.stderr_digest)) == err


def test_a_result_that_is_wrong_or_too_large_is_refused(served):
    action = digest_of(b"a refused action")
    many = [{"path": b"%0200d" % n, "digest": digest_of(b"")} for n in range(16_000)]
    for result in (
        None,
        {"stdout_raw": b"this", "stdout_digest": digest_of(b"that")},
        {"output_files": many},
    ):
        with failing("INVALID_ARGUMENT"):
            served.actions("UpdateActionResult", action, action_result=result)
    with failing("NOT_FOUND"):
        served.actions("GetActionResult", action)


def test_as_many_calls_as_bazel_makes_at_once_are_all_answered(served):
    """To upload a large directory, it has 100 calls under way on each of 100 connections."""
    digest, find = digest_of(b"absent"), wire.STORAGE + "FindMissingBlobs"
    question = storage.FindMissingBlobsRequest(blob_digests=[digest])
    ask = partial(served.call, find, question, storage.FindMissingBlobsResponse, deadline=150)
    ask()
    served.process.send_signal(signal.SIGSTOP)
    calls = [ask(how="future") for _ in range(10_000)]
    served.process.send_signal(signal.SIGCONT)
    assert all(list(each.result().missing_blob_digests) == [digest] for each in calls)
