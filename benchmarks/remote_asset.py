"""A tree on a real buildbox-casd: our mount beside buildbox-fuse and the local disk."""

import os
import subprocess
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
    in_turn,
    read_large,
    scratch,
    timed,
)
from tests.support.casd import Casd, buildbox_program
from tests.support.environment import LOOPBACK, anonymous_memory, disk_use, wait_until
from tests.support.relay import Relay

URN = "urn:fsmount:benchmark"
WARM_RUNS = 7
ROUND_TRIP = 0.02
LAZY, PREFETCH, LOCAL = "buildbox-fuse", "buildbox-fuse --prefetch", "buildbox-fuse, local"


@contextmanager
def served(tree):
    with scratch() as store, Casd(store) as casd:
        yield casd, casd.push(tree, URN)[0]


class BuildboxFuse:
    """The C++ peer, with an empty store of its own."""

    def __init__(self, exits, digest, mode):
        self._home = exits.enter_context(scratch())
        self._digest = digest
        self._mode = mode
        self._process = None
        self.path = self._home / "mount"
        self.path.mkdir()
        (self._home / "store").mkdir()
        exits.callback(self.unmount)

    def mount(self, port, *, is_cached=False):
        command = [buildbox_program("buildbox-fuse"), f"--local={self._home}/store"]
        if not is_cached:
            command += [f"--remote=http://{LOOPBACK}:{port}", *self._mode.split()[1:]]
        command += [f"--input-digest-value={self._digest}", self.path]
        process = self._process = subprocess.Popen(command)
        wait_until(lambda: os.path.ismount(self.path) or process.poll() is not None, LAZY, 300)

    def unmount(self):
        if self._process and self._process.poll() is None:
            subprocess.run(["fusermount3", "-u", self.path], check=False)
            self._process.terminate()
            self._process.wait()


class Fsmount:
    """Our mount, with an empty cache of its own."""

    def __init__(self, exits):
        self._product = exits.enter_context(fresh_product())
        self.path = self._product.new_mount_point()
        exits.callback(self.unmount)

    def mount(self, port, *, is_cached=False):
        self._product.run("mount", URN, "--remote", f"grpc://{LOOPBACK}:{port}", self.path)

    def unmount(self):
        self._product.run("unmount", self.path, check=False)


class Race:
    """Times a mount of one served tree and some work on it, by us or by a mode of the peer."""

    def __init__(self, casd, digest, work, round_trip=0.0):
        self._casd, self._digest, self._work, self._round_trip = casd, digest, work, round_trip
        self.transferred = {}

    @contextmanager
    def mounted(self, mode=None):
        """Yields the contender, and the seconds that it took."""
        with ExitStack() as exits:
            relay = exits.enter_context(Relay(self._casd.port, self._round_trip))
            contender = BuildboxFuse(exits, self._digest, mode) if mode else Fsmount(exits)
            port = relay.port if self._round_trip else self._casd.port
            seconds = timed(lambda: (contender.mount(port), self._work(contender.path)))
            self.transferred[mode] = relay.bytes_received
            yield contender, seconds

    def cold(self, mode=None) -> float:
        with self.mounted(mode) as (_, seconds):
            return seconds

    def again(self, mode=None) -> float:
        """The second mount, when the first has filled the cache."""
        with self.mounted(mode) as (contender, _):
            contender.unmount()
            os.sync()
            mount = partial(contender.mount, self._casd.port, is_cached=True)
            return timed(lambda: (mount(), self._work(contender.path)))

    def run(self, table, rounds, label, modes=(LAZY, PREFETCH)) -> None:
        """Against whichever of `modes` is quickest in a trial."""
        mode = min(modes, key=self.cold) if len(modes) > 1 else modes[0]
        for number in range(rounds):
            ours, theirs = in_turn(number, self.cold, partial(self.cold, mode))
            table.add(label, "s", ours, mode, theirs)


def _scanning(tree, scan="`grep -r`"):
    expected = grep(tree)

    def work(path):
        assert grep(path, scan) == expected

    return work


def one_file(table: Table, rounds: int) -> None:
    tree = corpus.corpus()
    with served(tree) as server:
        race = Race(*server, lambda path: (path / corpus.ONE_FILE).read_bytes(), ROUND_TRIP)
        race.run(table, rounds, "mount and read one file, 20 ms")
    moved = race.transferred[None]
    table.add("transferred for that", "bytes", moved, "the corpus", corpus.size_of(tree))


def scans(table: Table, rounds: int) -> None:
    tree = corpus.corpus()
    with served(tree) as server:
        for scan in SCANS:
            race = Race(*server, _scanning(tree, scan), ROUND_TRIP)
            # The lazy mode would take a round trip for each file, or about six minutes.
            race.run(table, rounds, f"mount and cold scan, {scan}, 20 ms", [PREFETCH])
        Race(*server, _scanning(tree)).run(table, rounds, "mount and cold `grep -r`, 0 ms")


def cached(table: Table, rounds: int) -> None:
    tree = corpus.corpus()
    with served(tree) as server:
        race = Race(*server, _scanning(tree))
        for number in range(rounds):
            ours, theirs = in_turn(number, race.again, partial(race.again, PREFETCH))
            table.add("mount with a full cache, and `grep -r`", "s", ours, LOCAL, theirs)
        with race.mounted() as (contender, _):
            for name, work in ("grep -r", grep), ("find", find):
                both = [partial(timed, partial(work, each)) for each in (contender.path, tree)]
                for _ in range(rounds):
                    pairs = [in_turn(number, *both) for number in range(WARM_RUNS)]
                    ours, local = map(min, zip(*pairs, strict=True))
                    table.add(f"warm `{name}`", "s", ours, "local disk", local)


def speed(table: Table, rounds: int) -> None:
    for part in (one_file, scans, cached):
        part(table, rounds)


def large_file(table: Table, rounds: int) -> None:
    with served(corpus.large()) as server:
        Race(*server, read_large).run(table, rounds, "mount and cold read of 1 GiB, 0 ms")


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
