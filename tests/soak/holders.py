"""Programs that hold files, mappings and directories in a mount whose daemon keeps changing.

Their server is healthy, so they may see no error at all. Meanwhile their source is refreshed, and
both the cache and the kernel's inodes are evicted.
"""

import mmap
import os
import random
import time
import traceback
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache

from tests.keeper.held import other_names, some_names, uncached
from tests.support.fake_reapi.server import FakeReapi
from tests.support.model import KIB, File, noise

_VERSIONS = 12  # Then they come round again.
_FOLDERS, _FILES = 12, 120
_HELD = 20


def _content(folder, number, version):
    """A third of the folders never change, and in the others, every fifth file does."""
    version = version % _VERSIONS if folder % 3 and number % 5 == 0 else None
    return noise(200 * KIB if number % 20 == 0 else 300, (folder, number, version))


@cache
def _names(folder, version):
    passing = [b"f%03d in %d" % (n, version % _VERSIONS) for n in range(0, _FILES, 9) if folder % 3]
    return sorted([*(b"f%03d" % n for n in range(_FILES)), *passing])


@cache
def _tree(version):
    return {
        b"d%d" % folder: {
            name: File(_content(folder, int(name[1:4]), version))
            for name in _names(folder, version)
        }
        for folder in range(_FOLDERS)
    }


class Restarter:
    """Refreshes a mount in one thread, and kills and restarts its daemon in another."""

    def __init__(self, product, enter, seed, cache_bytes):
        self._product, self._generator = product, random.Random(seed)
        self._server = enter(FakeReapi())
        self._version = 0
        self.versions = product.home / "versions"  # Has the names "published" and "shown".
        self.versions.mkdir()
        self._announce("published")
        self._announce("shown")
        limits = "--cache-size", cache_bytes, "--max-inodes", 1000
        self.mounted = product.mount(*self._server.publish(_tree(0)), *limits)

    def _announce(self, name):
        (self.versions / "draft").write_text(str(self._version))
        (self.versions / "draft").rename(self.versions / name)

    def refresh_until(self, deadline):
        counts = Counter()
        while time.time() < deadline:
            self._version += 1
            self._announce("published")
            self._server.publish(_tree(self._version % _VERSIONS))
            self._product.run("refresh", self.mounted.path)
            self._announce("shown")
            counts["refreshes"] += 1
        return counts

    def disturb_until(self, deadline):
        counts = Counter()
        while time.time() < deadline:
            time.sleep(self._generator.uniform(0, 3))
            # The keeper gives up after thirty kills in quick succession.
            if counts["crashes"] % 20 == 19:
                time.sleep(11)
            if self._generator.random() < 0.25:
                assert self.mounted.restart() == ""
                counts["restarts"] += 1
            else:
                self.mounted.crash()
                counts["crashes"] += 1
        return counts


class _Holder:
    def __init__(self, seed, top, versions, exits):
        self._generator, self._top, self._versions = random.Random(seed), top, versions
        self._checks = deque()  # Each is a function, and an `ExitStack` of what it holds.
        self._folders = [os.open(top / f"d{n}", os.O_RDONLY) for n in range(_FOLDERS)]
        for each in self._folders:
            exits.callback(os.close, each)
        exits.callback(lambda: [held.close() for _, held in self._checks])

    def _version(self, name):
        return int((self._versions / name).read_text())

    def step(self):
        take = self._generator.choice([self._file, self._mapping, self._listing, self._scan])
        self._checks.append((take(self._generator.randrange(_FOLDERS), held := ExitStack()), held))
        if len(self._checks) > _HELD:  # Some stay for long, as the one to go is chosen by chance.
            self._checks.rotate(self._generator.randrange(_HELD))
            check, held = self._checks.popleft()
            with held:
                check()

    def _open(self, folder, number, held):
        first = self._version("shown")
        descriptor = os.open(b"f%03d" % number, os.O_RDONLY, dir_fd=self._folders[folder])
        file = held.enter_context(open(descriptor, "rb", buffering=0))  # noqa: SIM115
        allowed = range(first, self._version("published") + 1)
        return file, {_content(folder, number, version) for version in allowed}

    def _file(self, folder, held):
        file, allowed = self._open(folder, self._generator.randrange(_FILES), held)
        before, data = os.fstat(file.fileno()), uncached(file)
        assert data in allowed

        def check():
            now = os.fstat(file.fileno())
            assert (now.st_ino, now.st_mtime_ns) == (before.st_ino, before.st_mtime_ns)
            assert uncached(file) == data

        return check

    def _mapping(self, folder, held):
        file, allowed = self._open(folder, self._generator.randrange(0, _FILES, 20), held)
        mapped = held.enter_context(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))

        def check():
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert mapped[:] in allowed

        return check

    def _listing(self, folder, held):
        first = self._version("shown")
        held.callback(os.close, listing := os.open(self._top / f"d{folder}", os.O_RDONLY))
        begun, last = some_names(listing), self._version("published")

        def check():
            if self._version("published") - last < _VERSIONS:
                names = sorted(begun + other_names(listing))[2:]
                assert names in [_names(folder, version) for version in range(first, last + 1)]

        return check

    def _scan(self, folder, held):
        for number in range(_FILES):
            with ExitStack() as files:
                file, allowed = self._open(folder, number, files)
                assert file.read() in allowed
        where = os.readlink(f"/proc/self/fd/{self._folders[folder]}")
        assert where == str(self._top / f"d{folder}")
        return lambda: None


def hold_until(deadline, seeds, top, versions):
    """Run it in a process of its own, as a page fault holds the interpreter."""

    def hold(seed):
        counts = Counter()
        with ExitStack() as exits:
            holder = _Holder(seed, top, versions, exits)
            while time.time() < deadline:
                try:
                    holder.step()
                except (AssertionError, OSError):
                    traceback.print_exc()
                    counts["wrong"] += 1
                counts["things held"] += 1
                time.sleep(0.02)
        return counts

    with ThreadPoolExecutor(len(seeds)) as pool:
        return sum(pool.map(hold, seeds), Counter())
