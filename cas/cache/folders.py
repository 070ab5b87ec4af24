"""Folders inside the cache, for programs that need real files. They count toward its size.

A folder is held by a shared flock on it, so one that a killed process held is free again.
"""

import fcntl
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from cas.cache.directory import CacheDirectory
from cas.util.deep_paths import call_at, paths_below, remove_tree
from cas.util.locks import locked

_SCRATCH = "scratch-"
_MARGIN = f"{_SCRATCH}margin-"
_MARGIN_BYTES = 4 << 20  # What a quick transfer adds between two measurements.


class Folders:
    """Makes, holds and evicts the folders. Any thread may call the methods, which block."""

    def __init__(self, directory: CacheDirectory) -> None:
        self._directory = directory
        self._path = directory.folders
        self._growing: set[Path] = set()
        self._has_grown = False
        self.margin_bytes = 0  # As the last `trim` found it.
        self.on_growing: Callable[[], None] = lambda: None

    @contextmanager
    def kept(self, name: str) -> Iterator[Path]:
        """A folder that outlives its use for as long as there is room."""
        path = self._path / name
        while (descriptor := self._hold(path)) is None:
            pass  # It was evicted between our making and locking it.
        try:
            os.utime(descriptor)
            yield path
        finally:
            os.close(descriptor)

    @contextmanager
    def scratch(self, prefix: str = _SCRATCH) -> Iterator[Path]:
        """A folder for this use alone. The cache keeps making room for what is written to it."""
        with self.kept(prefix + os.urandom(8).hex()) as path:
            self._growing.add(path)
            self.on_growing()
            try:
                yield path
            finally:
                remove_tree(path)
                self._growing.remove(path)
                self._has_grown = True

    @contextmanager
    def receiving(self) -> Iterator[None]:
        """While a held folder takes a transfer of unknown size, the cache keeps a margin free.

        The margin is an empty folder, so that every process that shares the cache keeps it.
        """
        with ExitStack() as held:
            with suppress(OSError):  # If the disk is full, the transfer will say so.
                held.enter_context(self.scratch(_MARGIN))
            yield

    @property
    def is_growing(self) -> bool:
        return bool(self._growing)

    def needs_measuring(self) -> bool:
        has_grown, self._has_grown = self._has_grown, False
        return has_grown or self.is_growing

    def _hold(self, path: Path) -> int | None:
        self._directory.create()
        path.mkdir(mode=0o700, exist_ok=True)
        try:
            descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        except FileNotFoundError:
            return None
        with suppress(FileNotFoundError):
            fcntl.flock(descriptor, fcntl.LOCK_SH)
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)
        return None

    def trim(self, limit: int) -> int:
        """Remove free folders, oldest first, down to `limit`. Returns what is left."""
        found = []
        with suppress(FileNotFoundError):
            for path in list(self._path.iterdir()):
                with suppress(FileNotFoundError):
                    found.append((path.stat().st_mtime, _disk_use(path), path))
        total, margin = sum(size for _, size, _ in found), 0
        for _, size, path in sorted(found):
            if (total > limit or path.name.startswith(_SCRATCH)) and self._remove_if_free(path):
                total -= size
            elif path.name.startswith(_MARGIN):
                margin = _MARGIN_BYTES
        self.margin_bytes = margin
        return total

    def _remove_if_free(self, path: Path) -> bool:
        try:
            with locked(path, or_raise=BlockingIOError()):
                # Renamed first, so that nobody finds half of it, even if we are killed.
                doomed = path.rename(tempfile.mkdtemp(prefix=_SCRATCH, dir=self._path))
        except OSError:
            return False
        remove_tree(doomed)
        return True


def _disk_use(folder: Path) -> int:
    total = folder.lstat().st_blocks * 512
    for path, _ in paths_below(folder):
        with suppress(FileNotFoundError):
            total += call_at(os.lstat, path).st_blocks * 512
    return total
