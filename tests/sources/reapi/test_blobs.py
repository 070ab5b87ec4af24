"""Blobs from a CAS that has limits and faults."""

import os
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from grpc import StatusCode

from cas.fetching.origin import Origin
from tests.support import model
from tests.support.casd import Casd
from tests.support.environment import LOOPBACK, wait_until
from tests.support.fake_reapi.server import FakeReapi
from tests.support.model import KIB, MIB, File, noise
from tests.support.product import assert_unreadable
from tests.support.relay import Relay

SMALL_AND_LARGE = {b"small": File(noise(3000)), b"large": File(noise(3 * MIB + 5))}


@pytest.mark.parametrize(
    "behaviour",
    [
        {"advertised_batch": 64 * KIB},
        {"real_batch": 64 * KIB},
        {"unimplemented": {"BatchReadBlobs"}},
        {"most_replies": 3},
        {"most_replies": 0},
        {"zstd": "advertised"},
    ],
    ids=["advertised", "hidden", "no batches", "short replies", "empty replies", "no zstd"],
)
def test_batch_limits(product, stack, behaviour):
    sizes = (0, 64 * KIB - 1, 64 * KIB, 64 * KIB + 1, 5 * MIB)
    tree = model.source_tree(4, 30) | {b"z%d" % size: File(noise(size)) for size in sizes}
    mounted = product.mount(*stack(FakeReapi(**behaviour)).publish(tree))
    assert model.differences(mounted.path, tree) == []


@pytest.mark.parametrize("zstd", [False, True], ids=["plain", "zstd"])
def test_wrong_bytes_are_neither_served_nor_cached(product, stack, zstd):
    server = stack(FakeReapi(zstd=zstd))
    mounted = product.mount(*server.publish(SMALL_AND_LARGE), "--timeout", "1")
    for server.mangle in (
        lambda data: data[:-1] + bytes([data[-1] ^ 1]),
        lambda data: data[:-1],
        lambda data: data + bytes(20 * MIB),
    ):
        for name in SMALL_AND_LARGE:
            assert_unreadable(mounted / name)
    assert "digest mismatch" in mounted.log()
    server.mangle = bytes
    assert model.differences(mounted.path, SMALL_AND_LARGE) == []


@pytest.mark.parametrize("zstd", [False, True], ids=["plain", "zstd"])
def test_failures_are_retried_and_streams_resume(product, stack, zstd):
    server = stack(FakeReapi(zstd=zstd))
    for method in ("GetCapabilities", "FetchDirectory", "BatchReadBlobs", "Read"):
        server.failures[method] += [StatusCode.UNAVAILABLE, StatusCode.RESOURCE_EXHAUSTED]
    server.break_after += [MIB + 64 * KIB, MIB]
    mounted = product.mount(*server.publish(SMALL_AND_LARGE))
    assert model.differences(mounted.path, SMALL_AND_LARGE) == []
    *_, first, second, third = (request.read_offset for request in server.requests["Read"])
    assert 0 == first < second < third


def test_many_readers_cause_one_fetch_each_and_bounded_concurrency(product, server):
    tree = model.source_tree(10, 200, size=100) | SMALL_AND_LARGE
    mounted = product.mount(*server.publish(tree))
    wanted = [item for item in model.files(tree).items() for _ in range(2)]
    with ThreadPoolExecutor(200) as pool:
        assert all(pool.map(lambda item: (mounted / item[0]).read_bytes() == item[1], wanted))
    assert set(server.served.values()) == {1}
    assert server.most_active <= Origin.reader_batches + Origin.speculative_batches + 2


def test_stalled_reads_end_in_errors_and_hold_up_nothing_cached(product, server):
    stalled = {b"%d" % n: File(noise(100 if n % 10 else 2 * MIB, n)) for n in range(150)}
    arguments = server.publish({b"stalled": stalled, b"cached": File(b"cached")})
    product.run("cat", *arguments, "cached")
    mounted = product.mount(*arguments, "--timeout", "5")
    os.listdir(mounted / "stalled")
    server.stalled = {server.hash_of(file.data) for file in stalled.values()}
    with ThreadPoolExecutor(150) as pool:
        reads = [pool.submit(assert_unreadable, mounted / b"stalled" / n.decode()) for n in stalled]
        wait_until(lambda: mounted.status()["cache_misses"] >= 150, "the reads to start")
        assert (mounted / "cached").read_bytes() == b"cached"
        assert os.statvfs(mounted.path).f_blocks
        assert not all(read.done() for read in reads)
        for read in reads:
            read.result()
    assert mounted.log().count("gave up after 5 s") == 150
    server.resume()
    assert model.differences(mounted / "stalled", stalled) == []


def test_reads_recover_from_a_connection_that_went_silent(product, server, stack):
    relay = stack(Relay(server.port))
    server.publish(SMALL_AND_LARGE)
    remote = f"grpc://{LOOPBACK}:{relay.port}"
    mounted = product.mount("urn:test:tree", "--remote", remote, "--timeout", "2")
    relay.silence()
    with suppress(OSError):  # Whether the kernel asks a second time decides this one.
        (mounted / "small").read_bytes()
    assert model.differences(mounted.path, SMALL_AND_LARGE) == []


def test_reads_recover_when_a_real_server_restarts(product, stack, tmp_path):
    casd = stack(Casd(tmp_path / "casd"))
    casd.push(model.write(SMALL_AND_LARGE, tmp_path / "tree"), "urn:x")
    mounted = product.mount("urn:x", "--remote", casd.remote, "--timeout", "3")
    casd.stop()
    assert_unreadable(mounted / "small")
    casd.start()
    assert model.differences(mounted.path, SMALL_AND_LARGE) == []


def test_a_unix_socket(product, stack, tmp_path_factory):
    server = stack(FakeReapi(address=f"unix:{tmp_path_factory.mktemp('s')}/s"))
    assert product.run("cat", *server.publish({b"f": File(b"x")}), "f").stdout == b"x"


@pytest.mark.parametrize("is_honest", [True, False])
def test_only_the_new_chunks_of_a_split_blob_are_fetched(product, server, is_honest):
    parts = [noise(300_000, number) for number in range(40)]
    old, new = (b"<cut>".join(each) for each in (parts, [b"new", *parts[:20], b"x", *parts[21:]]))
    step = 1 if is_honest else -1
    server.split = lambda data: re.split(b"(?=<cut>)", data)[::step]
    mounted = product.mount(*server.publish({b"old": File(old), b"new": File(new)}))
    assert (mounted / "old").read_bytes() == old
    assert (mounted / "new").read_bytes() == new
    assert server.served[server.hash_of(new)] == (0 if is_honest else 1)
    assert not is_honest or mounted.status()["bytes_fetched"] < len(old) + MIB


def test_a_blob_is_streamed_when_its_batch_shows_no_progress(product, server):
    mounted = product.mount(*server.publish(SMALL_AND_LARGE), "--timeout", "2")
    server.stalled.add("BatchReadBlobs")
    assert (mounted / "small").read_bytes() == SMALL_AND_LARGE[b"small"].data


def test_one_refused_batch_does_not_end_batching(product, server):
    tree = {b"%04d" % number: File(b"%d" % number) for number in range(1000)}
    mounted = product.mount(*server.publish(tree))
    server.failures["BatchReadBlobs"].append(StatusCode.INVALID_ARGUMENT)
    assert model.differences(mounted.path, tree) == []
    assert server.call_count() < 200
