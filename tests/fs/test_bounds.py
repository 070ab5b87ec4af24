"""Descriptors, inodes and disk stay bounded, whatever is read and held open."""

import ctypes
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.support import model
from tests.support.environment import disk_use, require, wait_until
from tests.support.model import MIB, File, noise
from tests.support.product import assert_unreadable

MS_REMOUNT_RO = ctypes.c_ulong(32 | 1)


def test_files_held_open_do_not_hold_the_cache(product, server, kind_options):
    tree = {b"%02d" % number: File(noise(MIB + 1, number)) for number in range(48)}
    mounted = product.mount(*server.publish(tree), "--cache-size", "16M", *kind_options)
    with ExitStack() as exits, ThreadPoolExecutor(48) as pool:
        held = {name: exits.enter_context(open(mounted / name, "rb", buffering=0)) for name in tree}
        assert list(pool.map(lambda file: file.read(9), held.values())) == [
            e.data[:9] for e in tree.values()
        ]
        assert server.most_active <= 8
        for name, file in held.items():
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert file.readall() == tree[name].data[9:]
            assert disk_use(product.cache) <= 1.1 * 16 * MIB


def test_descriptors_stay_flat_over_many_files_and_failures(product, server, kind_options):
    tree = model.source_tree(50, 100, size=50)
    mounted = product.mount(*server.publish(tree), *kind_options)
    subprocess.run(["prlimit", "--nofile=256", f"--pid={mounted.pid}"], check=True)
    counts = []
    for data in list(model.files(tree).values())[::97]:
        del server.blobs[server.hash_of(data)]
    for number, (path, data) in enumerate(model.files(tree).items()):
        if number % 97 == 0:
            assert_unreadable(mounted / path)
            counts.append(len(os.listdir(f"/proc/{mounted.pid}/fd")))
        else:
            assert (mounted / path).read_bytes() == data
    assert counts[-1] <= counts[5] + 2


def test_descriptors_stay_flat_over_many_edits(product, server):
    tree = model.source_tree(10, 100, size=50)
    mounted = product.mount(*server.publish(tree), "--writable", "edits", "--overlay", "daemon")
    counts = []
    for number, (path, data) in enumerate(model.files(tree).items()):
        os.rename(mounted / path, moved := mounted / (path + b".new"))
        if number % 97 == 0:
            os.unlink(moved)
            product.run("diff", mounted.path)
            counts.append(len(os.listdir(f"/proc/{mounted.pid}/fd")))
        else:
            moved.write_bytes(data[:9])
    assert counts[-1] <= counts[5] + 2


@pytest.mark.parametrize("kind_options", ["read-only", "daemon"], indirect=True)
def test_the_inode_table_empties_when_the_kernel_forgets(product, server, kind_options):
    require(os.geteuid() == 0, "root")
    tree = model.source_tree(120, 100, size=0)
    mounted = product.mount(*server.publish(tree), *kind_options)

    def walk_fills_table():  # A kernel that is short of memory may forget some meanwhile.
        subprocess.run(["find", mounted.path, "-ls"], stdout=subprocess.DEVNULL, check=True)
        return mounted.status()["inodes"] > 12_000

    for _ in range(2):
        wait_until(walk_fills_table, "the kernel to hold every inode", 60)
        # Drops the dentries of this one filesystem, as memory pressure would. Not with mount(8),
        # whose newer releases pass options that FUSE refuses in a remount.
        assert not ctypes.CDLL(None).mount(None, bytes(mounted.path), None, MS_REMOUNT_RO, None)
        wait_until(lambda: mounted.status()["inodes"] == 1, "the kernel to forget")


def test_readers_killed_in_a_transaction_do_not_use_up_the_cache(product, server):
    tree = {b"file": File(b"content")}
    source = server.publish(tree)
    product.run("cat", *source)
    mounted = product.mount(*source)
    script = (
        "import lmdb, os, sys\n"
        "for _ in range(530):\n"
        "    if os.fork() == 0:\n"
        "        try: held = lmdb.open(sys.argv[1], max_readers=512).begin()\n"
        f"        finally: os.kill(os.getpid(), {signal.SIGKILL})\n"
        "    os.wait()\n"
    )
    [segment] = product.cache.glob("segments-1/*")
    subprocess.run([sys.executable, "-c", script, segment], check=True)
    assert model.differences(mounted.path, tree) == []
    wait_until(
        lambda: not product.run("cat", *source, "--offline", check=False).returncode, "a slot"
    )


def test_git_is_started_many_times_beside_a_grpc_stream(product, server, repository, url):
    repository.commit({b"file": File(b"content")})
    large = noise(4 * MIB)
    server.publish({b"large": File(large)})
    (product.home / "c.toml").write_text(
        f'[sources]\ngit = "{url}"\n'
        f'cas = {{ source = "urn:test:tree", remote = "{server.remote}" }}\n'
    )
    mounted = product.mount("--config", "c.toml")
    server.stalled.add(server.hash_of(large))
    with ThreadPoolExecutor() as pool:
        reading = pool.submit((mounted / "cas/large").read_bytes)
        wait_until(lambda: server.requests["Read"], "the stream to start")
        product.run("refresh", *[mounted / "git"] * 40)
        server.resume()
        assert reading.result() == large
    assert len([line for line in mounted.log().splitlines() if ") waited " not in line]) == 1
