"""The cache behind real mounts."""

import os
import random
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

from tests.support import model
from tests.support.environment import disk_use, wait_until
from tests.support.fake_keep import BlockServer, pack
from tests.support.model import KIB, MIB, File, noise
from tests.support.product import assert_unreadable

HUGE = {b"huge": File(noise(50 * MIB + 1), executable=True)}


def read_all_and_then_at_random(product, arguments, **options):
    data = HUGE[b"huge"].data
    mounted = product.mount(*arguments, "--cache-size", "16M", **options)
    with open(mounted / "huge", "rb", buffering=0) as file:
        assert file.read() == data
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        for offset in random.Random(0).sample(range(len(data)), 5):
            assert os.pread(file.fileno(), 9000, offset) == data[offset : offset + 9000]
    assert disk_use(product.cache) <= 16 * MIB


def test_a_blob_larger_than_the_cache_by_range(product, server):
    read_all_and_then_at_random(product, server.publish(HUGE))
    assert any(request.read_offset for request in server.requests["Read"])


def test_a_blob_larger_than_the_cache_without_ranges(product, stack):
    manifest, blocks = pack(HUGE, 64 * MIB)
    (product.home / "m").write_bytes(manifest)
    env = {"ARVADOS_KEEP_SERVICES": stack(BlockServer(blocks)).url}
    read_all_and_then_at_random(product, ["manifest:m"], env=env)


def test_a_block_fetched_again_is_checked_alone(product, server):
    mounted = product.mount(*server.publish(HUGE), "--cache-size", "16M")
    with open(mounted / "huge", "rb", buffering=0) as file:
        file.read(1)
    server.mangle = lambda data: data[: 40 * MIB] + bytes(10) + data[40 * MIB + 10 :]
    assert_unreadable(mounted / "huge")
    assert f"digest mismatch in the block at byte {40 * MIB}" in mounted.log()


def test_daemons_share_one_small_cache(product, server):
    trees = [model.source_tree(10, 40, size=100 * KIB + n) for n in range(2)]
    mounts = [
        product.mount(*server.publish(trees[n % 2], f"urn:{n}"), "--cache-size", "16M")
        for n in range(3)
    ]
    with ThreadPoolExecutor(3) as pool:
        found = pool.map(lambda n: model.differences(mounts[n].path, trees[n % 2]), range(3))
        assert list(found) == [[], [], []]
    for mounted in mounts:
        mounted.unmount()
    assert disk_use(product.cache) <= 16 * MIB


def test_a_killed_daemon_is_replaced_and_only_its_partial_blob_is_fetched_again(product, server):
    tree = {b"whole": File(noise(2 * MIB)), b"partial": File(noise(6 * MIB))}
    whole, partial = (server.hash_of(file.data) for file in tree.values())
    arguments = server.publish(tree)
    first = product.mount(*arguments)
    (first / "whole").read_bytes()
    offline = ("cat", *arguments, "whole", "--offline")
    wait_until(lambda: product.run(*offline, check=False).returncode == 0, "the commit")
    server.stalled = {partial}
    with ThreadPoolExecutor(1) as pool:
        reader = pool.submit((first / "partial").read_bytes)
        wait_until(lambda: server.served[partial], "the download to start")
        first.send(signal.SIGKILL)
        assert isinstance(reader.exception(), OSError)
    server.resume()
    assert model.differences(product.mount(*arguments, at=first.path).path, tree) == []
    assert (server.served[whole], server.served[partial]) == (1, 2)


def test_a_limit_on_address_space_makes_the_cache_smaller(product, server):
    tree = {b"read": File(noise(MIB)), b"pinned": File(noise(2 * MIB))}
    options, point = server.publish(tree), product.new_mount_point()

    def run(*words):
        command = "prlimit", f"--as={8 << 30}", product.program, "mount", *options, point, *words
        done = subprocess.run(command, env=product.environment, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done

    said = run("--cache-size=200G", "--exec", product.program, "pin", point / "pinned").stderr
    run("--exec", "cat", point / "read")
    with server.down():
        done = run("--offline", "--exec", "cat", point / "read", point / "pinned")
    assert done.stdout == tree[b"read"].data + tree[b"pinned"].data
    said += b"".join(each.read_bytes() for each in product.home.glob(".local/state/*/*.log"))
    assert b"Cannot allocate" not in said
    if shutil.disk_usage(product.home).free > 4 << 30:  # Or else the disk is what limits it.
        assert b"(ulimit -v) holds the cache to 2.0 GiB" in said
