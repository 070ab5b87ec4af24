"""`fsmount push` to servers that have limits and faults."""

from contextlib import suppress
from types import SimpleNamespace

import pytest
from grpc import StatusCode

from cas.clients.reapi.protos.storage_pb2 import CacheCapabilities
from cas.clients.reapi.upload import Uploader
from cas.digest import SHA256
from cas.errors import UnavailableError
from tests.support import model
from tests.support.fake_reapi.server import FakeReapi
from tests.support.fake_reapi.settings import bazel_remote, buildbarn, buildbuddy
from tests.support.model import KIB, MIB, File, noise

LARGE = noise(5 * MIB)
TREE = {b"large": File(LARGE), b"d": {b"%d" % n: File(noise(100, n)) for n in range(5)}}


def push(product, server, tree=TREE):
    return "push", model.write(tree, product.home / "tree"), "urn:x", "--remote", server.remote


def assert_pushed(server, tree=TREE):
    blobs = dict(server.blobs)
    assert server.directories["urn:x"] == server.add_tree(tree)
    assert server.blobs == blobs


@pytest.mark.parametrize(
    "behaviour",
    [
        {"already_exists": True},
        {"most_replies": 2},
        {"unimplemented": {"BatchUpdateBlobs"}},
        {"advertised_batch": KIB},
    ],
    ids=str,
)
def test_everything_arrives(product, stack, behaviour):
    server = stack(FakeReapi(**behaviour))
    product.run(*push(product, server))
    assert_pushed(server)


def test_a_batch_that_is_already_there_in_part(product, server):
    server.failures["BatchUpdateBlobs"].append(StatusCode.ALREADY_EXISTS)
    product.run(*push(product, server))
    assert_pushed(server)


def test_a_name_that_is_there_must_be_for_the_same_content(product, server):
    command = push(product, server)
    server.failures["PushDirectory"] += 2 * [StatusCode.ALREADY_EXISTS]
    server.publish({}, "urn:x")
    assert "stands for other content" in product.fails(*command)
    server.publish(TREE, "urn:x")
    product.run(*command)


def test_a_limit_on_messages_that_is_not_advertised(product, stack):
    server = stack(FakeReapi(largest_message=300 * KIB))
    tree = {b"%d" % n: File(b"%d" % n) for n in range(4500)}
    for file in tree.values():
        server.add_blob(file.data)
    product.run(*push(product, server, tree | TREE))
    assert_pushed(server, tree | TREE)


@pytest.mark.parametrize(
    ("behaviour", "offset"),
    [({"resumes": True}, 2 * MIB), ({}, 0), ({"unimplemented": {"QueryWriteStatus"}}, 0)],
)
def test_a_broken_write_goes_on_where_the_server_says(product, stack, behaviour, offset):
    server = stack(FakeReapi(**behaviour))
    server.break_after.append(2 * MIB)
    product.run(*push(product, server))
    assert [each.write_offset for each in server.requests["Write"]] == [0, offset]
    assert_pushed(server)


async def test_a_write_that_breaks_right_after_a_piece_goes_on_after_that_piece():
    data, stored = noise(3 * MIB), bytearray()

    class TakesOnePieceAtATime:
        name = instance = ""

        async def retrying(self, attempt):
            while len(stored) < len(data):
                with suppress(UnavailableError):
                    await attempt(SimpleNamespace(reached=lambda _: None))

        async def call(self, _method, _request, reply):
            return reply(committed_size=len(stored))

        async def send(self, _method, requests, _reply):
            first = next(requests())
            assert first.write_offset == len(stored)
            stored.extend(first.data)
            raise UnavailableError("broken off")

    uploader = Uploader(TakesOnePieceAtATime(), CacheCapabilities())
    await uploader.upload({SHA256.digest_of(data): lambda offset: iter([data[offset:]])})
    assert stored == data


def test_a_busy_server_is_waited_for_and_a_full_one_is_not(product, server):
    command, exhausted = push(product, server), StatusCode.RESOURCE_EXHAUSTED
    server.failures["Write"].append((exhausted, "no space left on device"))
    assert "no space left" in product.fails(*command)
    # The words that matter of bazel-remote's two, in cache/disk/lru.go.
    busy = ("item + reserved space is larger", "Out of disk space, too large. Try again later.")
    server.failures["Write"] += [(exhausted, words) for words in (*busy, "quota exceeded")]
    product.run(*command)
    assert_pushed(server)


def test_uploads_that_only_seem_to_succeed_are_noticed(product, stack):
    server = buildbuddy(stack, read_only=True).cas
    assert "read-only" in product.fails(*push(product, server))


@pytest.mark.parametrize("imitation", [bazel_remote, buildbarn])
def test_without_a_push_service_the_digest_is_told(product, stack, imitation):
    server = imitation(stack).cas
    said = product.fails(*push(product, server))
    assert f"cas:{server.add_tree(TREE).hash}/" in said
    assert "--asset-remote" in said
