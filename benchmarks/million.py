"""A tree of a million files: time against a tenth of it, and memory until it is forgotten."""

import subprocess
from functools import partial

from benchmarks.measure import Peak, Table, find, fresh_product, timed
from cas.clients.reapi.protos.storage_pb2 import Directory
from tests.support.environment import anonymous_memory, wait_until
from tests.support.fake_reapi import FakeReapi

_FILES_EACH = 100


def _publish(server, count):
    """Only the directories: a walk reads no file."""
    root = Directory()
    for outer in range(count // _FILES_EACH**2):
        middle = Directory()
        for inner in range(_FILES_EACH):
            leaf = Directory()
            for number in range(_FILES_EACH):
                digest = {
                    "hash": server.hash_of(b"%d %d %d" % (outer, inner, number)),
                    "size_bytes": 999,
                }
                leaf.files.add(name=b"file-%05d.txt" % number, digest=digest)
            middle.directories.add(
                name=b"%03d" % inner, digest=server.add_blob(leaf.SerializeToString())
            )
        root.directories.add(
            name=b"%03d" % outer, digest=server.add_blob(middle.SerializeToString())
        )
    return server.publish_message(root)


def _walk_twice(count):
    with FakeReapi(tree_style="stream") as server, fresh_product() as product:
        mounted = product.mount(*_publish(server, count))
        memory = partial(anonymous_memory, mounted.pid)

        def walk():
            assert find(mounted.path) > count

        with Peak(memory) as peak:
            seconds = timed(walk) + timed(walk)
        # Drops the dentries of this one filesystem, as memory pressure would.
        subprocess.run(["mount", "--internal-only", "-o", "remount,ro", mounted.path], check=True)
        wait_until(lambda: mounted.status()["inodes"] < 100, "the kernel to forget", 120)
        return seconds, peak.value, memory()


def walks(table: Table, rounds: int) -> None:
    for _ in range(rounds):
        (small, _, _), (large, peak, after) = _walk_twice(100_000), _walk_twice(1_000_000)
        work = "two walks of a million files"
        table.add(work, "s", large, "ten times those of 100,000", 10 * small)
        table.add("peak anonymous memory for that", "bytes", peak, "the target", 500e6)
        table.add("once the kernel has forgotten them", "bytes", after, "the peak", peak)
