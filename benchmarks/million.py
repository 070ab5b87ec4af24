"""Trees of a million files and of ten million: the daemon's memory, and time against a tenth."""

import hashlib
from functools import partial

from benchmarks.measure import Peak, Table, find, fresh_product, in_turn, timed
from cas.clients.reapi.protos.storage_pb2 import Directory
from tests.support.environment import anonymous_memory
from tests.support.fake_reapi.server import FakeReapi

_FILES_EACH = 100
_MILLION = 1_000_000


def publish(server, count):
    """Only the directories: a walk reads no file. No two files have the same digest."""
    leaf = Directory()
    files = [
        leaf.files.add(name=b"file-%05d.txt" % number, digest={"size_bytes": 999}).digest
        for number in range(_FILES_EACH)
    ]
    root = Directory()
    for outer in range(count // _FILES_EACH**2):
        middle = Directory()
        for inner in range(_FILES_EACH):
            hashes = hashlib.shake_128(b"%d %d" % (outer, inner)).hexdigest(32 * _FILES_EACH)
            for number, digest in enumerate(files):
                digest.hash = hashes[64 * number : 64 * (number + 1)]
            middle.directories.add(
                name=b"%03d" % inner, digest=server.add_blob(leaf.SerializeToString())
            )
        root.directories.add(
            name=b"%04d" % outer, digest=server.add_blob(middle.SerializeToString())
        )
    return server.publish_message(root)


def _walker(server, count, walks):
    """A function that gives the seconds of each walk of a new mount, and the peak memory."""
    source = publish(server, count)

    def walk(tree):
        assert find(tree) > count

    def run():
        with fresh_product() as product:
            mounted = product.mount(*source)
            with Peak(partial(anonymous_memory, mounted.pid)) as peak:
                seconds = [timed(partial(walk, mounted.path)) for _ in range(walks)]
            return seconds, peak.value

    return run


def walks(table: Table, rounds: int) -> None:
    with FakeReapi(tree_style="stream") as server:
        million, tenth = _walker(server, _MILLION, 2), _walker(server, _MILLION // 10, 1)
        for number in range(rounds):
            ((first, second), peak), ([small], _) = in_turn(number, million, tenth)
            table.add("a walk of a million files", "s", first, "ten of 100,000", 10 * small)
            table.add("a second walk", "s", second, "the first", first)
            table.add("peak anonymous memory for both", "bytes", peak, "the target", 250e6)


def ten_million(table: Table, rounds: int) -> None:
    with FakeReapi(tree_style="stream") as server:
        ten, one = _walker(server, 10 * _MILLION, 1), _walker(server, _MILLION, 1)
        for number in range(rounds):
            ([large], peak), ([small], _) = in_turn(number, ten, one)
            table.add("a walk of ten million files", "s", large, "ten of a million", 10 * small)
            table.add("peak anonymous memory for that", "bytes", peak, "the target", 500e6)
