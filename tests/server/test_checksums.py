"""Fetches with `checksum.sri`: its functions, and answers from blobs that are in the store."""

import pytest
from google.rpc import code_pb2

from cas.clients.reapi import wire
from cas.digest import BLAKE3
from tests.server.test_fetch import archive, from_now
from tests.support.environment import LOOPBACK
from tests.support.model import MIB, noise
from tests.support.served import Served, digest_of, failing, sri


@pytest.mark.parametrize("function", ["sha1", "sha256", "sha384", "sha512", "blake3"])
def test_every_function_that_bazel_has(served, origin, function):
    data = noise(100, function)
    url = origin.add("file", data)
    assert served.fetch("Blob", url, q=sri(b"not it", function)).status.code == code_pb2.ABORTED
    assert served.fetched("Blob", url, q=sri(data, function)) == digest_of(data)
    with failing("INVALID_ARGUMENT"):
        served.fetch("Blob", url, q={"checksum.sri": f"{function}-AAAA"})


@pytest.mark.parametrize("size", [0, 9, 100, MIB])
def test_a_blob_in_the_store_is_the_answer(served, origin, size):
    data, url = noise(size, "stored"), f"{origin.url}/gone"
    digest = served.upload(data)
    either = f"{sri(b'absent', 'sha512')['checksum.sri']} {sri(data)['checksum.sri']}"
    for checksum in (sri(data), {"checksum.sri": either}):
        assert served.fetched("Blob", url, q=checksum) == digest
    converted = served.fetched("Blob", url, q=sri(data), digest_function="BLAKE3")
    assert converted == wire.digest_message(BLAKE3.digest_of(data))
    assert served.read(converted, "blobs/blake3") == data
    assert origin.requests == []


def test_an_archive_in_the_store_is_unpacked(served, origin, tmp_path):
    data = archive(tmp_path)
    served.upload(data)
    for more in ({}, {"directory": "top"}):
        found = served.fetched("Directory", f"{origin.url}/gone.tgz", q=sri(data) | more)
        assert found == served.fetched("Directory", origin.add("a.tgz", data), q=more)


def test_a_blob_in_the_store_says_nothing_about_the_uri(served, origin):
    data, url = b"the old release", origin.add("new", b"the new release")
    digest = served.upload(data)
    assert served.fetched("Blob", url, q=sri(data)) == digest
    for request in (
        {"q": sri(data) | {"bazel.canonical_id": url}},
        {"q": sri(data), "oldest_content_accepted": from_now(-60)},
    ):
        assert served.fetch("Blob", url, **request).status.code == code_pb2.ABORTED
    assert served.fetched("Blob", url) == digest_of(b"the new release")
    with failing("INVALID_ARGUMENT"):
        served.fetch("Blob", url, q=sri(data) | {"colour": "red"})


def test_a_blob_that_was_sent_upstream_is_the_answer_while_it_is_there(product, stack, origin):
    upstream, url = stack(Served(product)), f"{origin.url}/gone"
    served = stack(Served(product, "--upstream", upstream.remote, "--allow-origin", LOOPBACK))
    for data in (b"small", noise(MIB)):
        digest = served.upload(data)
        assert served.fetched("Blob", url, q=sri(data)) == digest
    next((upstream.store / "blobs").iterdir()).unlink()
    assert served.fetch("Blob", url, q=sri(data)).status.code == code_pb2.NOT_FOUND
