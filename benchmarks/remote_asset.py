"""A tree on a real buildbox-casd: our mount beside buildbox-fuse and the local disk."""

import os
import subprocess
from contextlib import contextmanager
from functools import partial

from benchmarks import corpus
from benchmarks.measure import (
    Peak,
    Table,
    anonymous_memory,
    assert_same,
    best_of,
    fresh_product,
    grep,
    scratch,
    timed,
)
from tests.support.casd import Casd, buildbox_program
from tests.support.environment import LOOPBACK, disk_use, wait_until
from tests.support.relay import Relay

URN = "urn:fsmount:benchmark"
PEER = "buildbox-fuse --prefetch"
WARM_RUNS = 7


@contextmanager
def served(tree):
    with scratch() as store, Casd(store) as casd:
        yield casd, casd.push(tree, URN)[0]


@contextmanager
def buildbox_fuse(digest):
    """Yields a function that mounts from a port and returns the mount point."""
    processes = []
    with scratch() as home:
        mount_point = home / "mount"
        mount_point.mkdir()
        (home / "store").mkdir()

        def mount(port):
            command = [buildbox_program("buildbox-fuse"), f"--local={home}/store", "--prefetch"]
            command += [f"--remote=http://{LOOPBACK}:{port}", f"--input-digest-value={digest}"]
            processes.append(subprocess.Popen([*command, mount_point]))
            wait_until(
                lambda: os.path.ismount(mount_point) or processes[0].poll() is not None,
                "buildbox-fuse",
                seconds=300,
            )
            return mount_point

        try:
            yield mount
        finally:
            for process in processes:
                subprocess.run(["fusermount3", "-u", mount_point], check=False)
                process.terminate()
                process.wait()


@contextmanager
def fsmount(*options):
    with fresh_product() as product:
        mount_point = product.new_mount_point()

        def mount(port):
            remote = f"grpc://{LOOPBACK}:{port}"
            product.run("mount", URN, "--remote", remote, *options, mount_point)
            return mount_point

        try:
            yield mount
        finally:
            product.run("unmount", mount_point, check=False)


def _scan(contender, casd, round_trip, expected):
    """Seconds for mounting and a cold scan, and for a warm scan."""
    with Relay(casd.port, round_trip) as relay, contender as mount:
        mounted = []

        def cold():
            mounted.append(mount(relay.port if round_trip else casd.port))
            assert grep(mounted[0]) == expected

        return timed(cold), best_of(WARM_RUNS, partial(grep, *mounted))


def _one_file(contender, casd):
    with Relay(casd.port, 0.02) as relay, contender as mount:
        return timed(
            lambda: (mount(relay.port) / corpus.ONE_FILE).read_bytes()
        ), relay.bytes_received


def speed(table: Table, rounds: int) -> None:
    tree = corpus.corpus()
    expected, size = grep(tree), corpus.size_of(tree)
    with served(tree) as (casd, digest):
        for _ in range(rounds):
            for round_trip in (0, 0.02):
                cold, warm = _scan(fsmount(), casd, round_trip, expected)
                local = best_of(WARM_RUNS, partial(grep, tree))
                peer_cold, peer_warm = _scan(buildbox_fuse(digest), casd, round_trip, expected)
                work = f"mount and cold `grep -r`, {round_trip * 1000:g} ms"
                table.add(work, "s", cold, PEER, peer_cold)
                table.add("warm `grep -r`", "s", warm, "local disk", local)
                table.add("warm `grep -r`", "s", warm, PEER, peer_warm)
            seconds, moved = _one_file(fsmount(), casd)
            peer_seconds, _ = _one_file(buildbox_fuse(digest), casd)
            table.add("mount and read one file, 20 ms", "s", seconds, PEER, peer_seconds)
            table.add("transferred for that", "bytes", moved, "the corpus", size)


def bounds(table: Table, _rounds: int) -> None:
    """Whole trees compared with `diff -r`, while memory and disk use are watched."""
    tree = corpus.linux()
    with served(tree) as (casd, _), fresh_product() as product:
        mounted = product.mount(URN, "--remote", casd.remote)
        with Peak(partial(anonymous_memory, mounted.pid)) as memory:
            assert_same(tree, mounted.path)
        work = "peak anonymous memory, `diff -r` of all Linux"
        table.add(work, "bytes", memory.value, "the tree", corpus.size_of(tree))
    tree = corpus.corpus()
    with served(tree) as (casd, _), fresh_product() as product:
        mounted = product.mount(URN, "--remote", casd.remote, "--cache-size", "32M")
        with Peak(partial(disk_use, product.cache)) as disk:
            assert_same(tree, mounted.path)
        work = "`diff -r` of the corpus through a 32M cache"
        table.add(f"peak disk use, {work}", "bytes", disk.value, "the limit", 32 << 20)
        fetched = mounted.status()["bytes_fetched"]
        table.add("fetched for that", "bytes", fetched, "the corpus", corpus.size_of(tree))
