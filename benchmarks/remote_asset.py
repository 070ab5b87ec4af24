"""A tree on a real buildbox-casd: our mount beside buildbox-fuse and the local disk."""

import os
import subprocess
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from functools import partial

from benchmarks import corpus
from benchmarks.measure import (
    SCANS,
    Peak,
    Table,
    assert_same,
    find,
    fresh_product,
    grep,
    scratch,
    timed,
)
from tests.support.casd import Casd, buildbox_program
from tests.support.environment import LOOPBACK, anonymous_memory, disk_use, wait_until
from tests.support.model import MIB, noise
from tests.support.relay import Relay

URN = "urn:fsmount:benchmark"
PEER = "buildbox-fuse --prefetch"
WARM_RUNS = 7
_REMOUNT = "mount with a full cache, and `grep -r`"


@contextmanager
def served(tree):
    with scratch() as store, Casd(store) as casd:
        yield casd, casd.push(tree, URN)[0]


class BuildboxFuse:
    def __init__(self, exits, digest):
        self._home = exits.enter_context(scratch())
        self._digest = digest
        self._process = None
        self.path = self._home / "mount"
        self.path.mkdir()
        (self._home / "store").mkdir()
        exits.callback(self.unmount)

    def mount(self, port, *, is_cached=False):
        command = [buildbox_program("buildbox-fuse"), f"--local={self._home}/store"]
        if not is_cached:
            command += [f"--remote=http://{LOOPBACK}:{port}", "--prefetch"]
        command += [f"--input-digest-value={self._digest}", self.path]
        process = self._process = subprocess.Popen(command)
        wait_until(lambda: os.path.ismount(self.path) or process.poll() is not None, PEER, 300)

    def unmount(self):
        if self._process and self._process.poll() is None:
            subprocess.run(["fusermount3", "-u", self.path], check=False)
            self._process.terminate()
            self._process.wait()


class Fsmount:
    def __init__(self, exits, _digest):
        self._product = exits.enter_context(fresh_product())
        self.path = self._product.new_mount_point()
        exits.callback(self.unmount)

    def mount(self, port, *, is_cached=False):
        self._product.run("mount", URN, "--remote", f"grpc://{LOOPBACK}:{port}", self.path)

    def unmount(self):
        self._product.run("unmount", self.path, check=False)


@contextmanager
def _contender(kind, casd, digest, round_trip):
    """Yields it, a function that times a mount and some work on it, and the relay."""
    with ExitStack() as exits:
        relay = exits.enter_context(Relay(casd.port, round_trip))
        contender = kind(exits, digest)

        def mount_and(work, **options):
            port = relay.port if round_trip else casd.port
            return timed(lambda: (contender.mount(port, **options), work(contender.path)))

        yield contender, mount_and, relay


def _compare(table, work, peer, figures):
    table.add(work, "s", figures[Fsmount], peer, figures[BuildboxFuse])


def speed(table: Table, rounds: int) -> None:
    tree = corpus.corpus()
    expected, size = grep(tree), corpus.size_of(tree)

    def scanning(scan):
        def work(path):
            assert grep(path, scan) == expected

        return work

    plain = scanning("`grep -r`")
    with served(tree) as (casd, digest):
        for _ in range(rounds):
            figures = defaultdict(dict)
            for kind in (Fsmount, BuildboxFuse):
                for scan in SCANS:
                    with _contender(kind, casd, digest, 0.02) as (_, mount_and, _):
                        figures[f"mount and cold scan, {scan}, 20 ms"][kind] = mount_and(
                            scanning(scan)
                        )
                with _contender(kind, casd, digest, 0.02) as (_, mount_and, relay):
                    seconds = mount_and(lambda path: (path / corpus.ONE_FILE).read_bytes())
                    figures["mount and read one file, 20 ms"][kind] = seconds
                    if kind is Fsmount:
                        moved = relay.bytes_received
                with _contender(kind, casd, digest, 0) as (contender, mount_and, _):
                    figures["mount and cold `grep -r`, 0 ms"][kind] = mount_and(plain)
                    for name, work in (
                        (("grep -r", grep), ("find", find)) if kind is Fsmount else ()
                    ):
                        pairs = [
                            [timed(partial(work, each)) for each in (contender.path, tree)]
                            for _ in range(WARM_RUNS)
                        ]
                        ours, local = map(min, zip(*pairs, strict=True))
                        table.add(f"warm `{name}`", "s", ours, "local disk", local)
                    contender.unmount()
                    os.sync()
                    figures[_REMOUNT][kind] = mount_and(plain, is_cached=True)
            for work, pair in figures.items():
                _compare(table, work, "buildbox-fuse, local" if work == _REMOUNT else PEER, pair)
            table.add("transferred to read one file", "bytes", moved, "the corpus", size)


def large_file(table: Table, rounds: int) -> None:
    def write(folder):
        with open(folder / "large", "wb") as file:
            file.writelines(noise(MIB, number) for number in range(1024))

    def read(path):
        assert subprocess.check_output("cat large | wc -c", shell=True, cwd=path) == b"1073741824\n"

    with served(corpus.kept("large", write)) as (casd, digest):
        for _ in range(rounds):
            figures = {}
            for kind in (Fsmount, BuildboxFuse):
                with _contender(kind, casd, digest, 0) as (_, mount_and, _):
                    figures[kind] = mount_and(read)
            _compare(table, "mount and cold read of 1 GiB, 0 ms", PEER, figures)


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
