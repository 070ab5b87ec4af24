"""Kills, interrupts, and whatever happens to the cache."""

import os
import random
import shutil
import signal
import subprocess
import sys

import pytest

from tests.support import model
from tests.support.environment import children_of, is_running, require, wait_until
from tests.support.model import MIB, File, noise

TREE = model.source_tree(6, 100) | {b"large": File(noise(3 * MIB))}


def test_a_scan_gets_most_files_without_asking_for_them(product, server):
    mounted = product.mount(*server.publish(TREE))
    product.run("prefetch", mounted.path)
    before = mounted.status()["cache_hits"]
    assert model.differences(mounted.path, TREE) == []
    assert mounted.status()["cache_hits"] - before < 100


def test_a_killed_daemon_without_a_keeper_leaves_no_process_and_no_hung_reader(product, server):
    source = *server.publish(TREE), "--writable", "edits", "--overlay", "daemon"
    path = product.new_mount_point()
    for seed in range(6):
        mounted = product.mount(*source, at=path)
        storers = wait_until(lambda pid=mounted.pid: children_of(pid), "the page storer")
        command = ["sh", "-c", "find . -type f | shuf | xargs cat"]
        quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        readers = [subprocess.Popen(command, cwd=path, **quiet) for _ in range(6)]
        for reader in readers:
            reader.stdout.read(random.Random(seed).randrange(100_000))
        mounted.send(signal.SIGKILL)
        for reader in readers:
            reader.communicate(timeout=20)
        wait_until(lambda pids=storers: not any(map(is_running, pids)), "the storer to end")
    assert model.differences(product.mount(*source, at=path).path, TREE) == []


@pytest.mark.parametrize("options", [(), ("--writable", "edits", "--overlay", "daemon")])
def test_the_mount_outlives_its_page_storer(product, server, options):
    mounted = product.mount(*server.publish(TREE), *options)
    os.kill(*wait_until(lambda: children_of(mounted.pid), "the page storer"), signal.SIGKILL)
    assert model.differences(mounted.path, TREE) == []
    server.publish({b"large": File(b"changed")})
    product.run("refresh", mounted.path)
    assert (mounted / "large").read_bytes() == b"changed"


@pytest.mark.parametrize(
    "command",
    [
        ["ls", "part0/d000"],
        ["stat", "part0/d000/x"],
        ["cat", "large"],
        [sys.executable, "-c", "open('large').read()"],
    ],
    ids=["listing", "lookup", "read", "with a handler"],
)
def test_ctrl_c_frees_a_program_that_waits_on_a_stalled_origin(product, server, command):
    mounted = product.mount(*server.publish(TREE), "--timeout", "1h")
    server.stalled |= {"BatchReadBlobs", "Read"}
    calls = server.call_count()
    with subprocess.Popen(command, cwd=mounted.path, stderr=subprocess.DEVNULL) as program:
        wait_until(lambda: server.call_count() > calls, "it to wait")
        program.send_signal(signal.SIGINT)
        try:
            assert program.wait(20) != 0
        finally:
            server.resume()
    assert model.differences(mounted.path, TREE) == []


def truncate(path):
    os.truncate(path, path.stat().st_size // 3)


def overwrite(path):
    with path.open("r+b") as file:
        file.write(noise(path.stat().st_size))


def flip_bits(path):
    generator, size = random.Random(0), path.stat().st_size
    with path.open("r+b", buffering=0) as file:
        for offset in (generator.randrange(size) for _ in range(3000)):
            flipped = os.pread(file.fileno(), 1, offset)[0] ^ 1 << generator.randrange(8)
            os.pwrite(file.fileno(), bytes([flipped]), offset)


def delete(path):
    shutil.rmtree(path.parents[2], ignore_errors=True)


@pytest.mark.parametrize("damage", [truncate, overwrite, flip_bits, delete])
@pytest.mark.parametrize("is_mounted", [True, False], ids=["running", "stopped"])
def test_a_damaged_cache_ends_in_right_bytes(product, server, damage, is_mounted):
    source = server.publish(TREE)
    product.run("get", *source, "-o", "copy")
    mounted = is_mounted and product.mount(*source)
    for path in list(product.cache.rglob("data.mdb")):
        damage(path)
    mounted = mounted or product.mount(*source)
    assert model.differences(mounted.path, TREE) == []
    assert mounted.status()["errors"] == 0


def test_a_full_disk_ends_in_right_bytes(product, server):
    require(os.geteuid() == 0, "root")
    tree = TREE | {b"huge": File(noise(9 * MIB))}
    product.cache.mkdir(parents=True)
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2M", "none", product.cache], check=True)
    try:
        mounted = product.mount(*server.publish(tree))
        assert model.differences(mounted.path, tree) == []
        mounted.unmount()
        with pytest.raises(OSError, match="No space"):
            (product.cache / "filler").write_bytes(bytes(3 * MIB))
        assert model.differences(product.mount(*server.publish(tree)).path, tree) == []
    finally:
        subprocess.run(["umount", "--lazy", product.cache], check=True)
