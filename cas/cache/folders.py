"""Folders inside the cache, for programs that need real files. They count toward its size.

A folder is held by a shared flock on it, so one that a killed process held is free again.
While the disk is full and evicting cannot help, a new folder is made in memory instead.
"""

import fcntl
import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

from cas.cache.directory import CacheDirectory
from cas.errors import is_disk_full
from cas.util.deep_paths import call_at, paths_below, remove_tree
from cas.util.locks import locked

_SCRATCH = "scratch-"
_MARGIN = f"{_SCRATCH}margin-"
_MARGIN_BYTES = 4 << 20  # What a quick transfer adds between two measurements.
_MEMORY = Path("/dev/shm")
_IN_MEMORY = f"fsmount-{_SCRATCH}"
_MOST_IN_MEMORY = 256 << 20
_AVOIDING_SECONDS = 5.0


class Folders:
    """Makes, holds and evicts the folders. Any thread may call the methods, which block."""

    def __init__(self, directory: CacheDirectory) -> None:
        self._directory = directory
        self._path = directory.folders
        self._growing: set[Path] = set()
        self._has_grown = False
        self._avoids_disk_until = 0.0
        self.margin_bytes = 0  # As the last `trim` found it.
        self.on_growing: Callable[[], None] = lambda: None
        # Given a number of bytes, evicts until the disk has them free, and says whether it has.
        self.make_room: Callable[[int], bool] = lambda _: True

    def kept(self, name: str) -> AbstractContextManager[Path]:
        """A folder that outlives its use for as long as there is room."""
        path = self._path / name
        return self._held(path) if path.exists() else self._where_it_fits(self._held(path), 0)

    def scratch(self, size: int = 0) -> AbstractContextManager[Path]:
        """A folder for this use alone. `size` is what will be written to it, if that is known."""
        if time.monotonic() < self._avoids_disk_until and size <= _MOST_IN_MEMORY:
            return _in_memory()
        return self._where_it_fits(self.scratch_on_disk(), size)

    def note_full_disk(self) -> None:
        """A transfer has failed on it. The next might too, as others may take what is freed."""
        self._avoids_disk_until = time.monotonic() + _AVOIDING_SECONDS

    @contextmanager
    def scratch_on_disk(self, prefix: str = _SCRATCH) -> Iterator[Path]:
        """As `scratch`, but never in memory. The cache keeps making room for what it gets."""
        with self._held(self._path / (prefix + os.urandom(8).hex())) as path:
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
        self.make_room(_MARGIN_BYTES)
        with ExitStack() as held:
            with suppress(OSError):  # If the disk is full, the transfer will say so.
                held.enter_context(self.scratch_on_disk(_MARGIN))
            yield

    @contextmanager
    def _where_it_fits(self, on_disk: AbstractContextManager[Path], size: int) -> Iterator[Path]:
        with ExitStack() as exits:
            path = None
            if self.make_room(size + _MARGIN_BYTES) or size > _MOST_IN_MEMORY:
                try:
                    path = exits.enter_context(on_disk)
                except OSError as error:  # A quota does not show in the disk's free space.
                    if not is_disk_full(error) or size > _MOST_IN_MEMORY:
                        raise
            yield path or exits.enter_context(_in_memory())

    @contextmanager
    def _held(self, path: Path) -> Iterator[Path]:
        if not path.exists():  # One that is there can be held on a full disk too.
            self._directory.create()
        with _held(path):
            yield path

    @property
    def is_growing(self) -> bool:
        return bool(self._growing)

    def needs_measuring(self) -> bool:
        has_grown, self._has_grown = self._has_grown, False
        return has_grown or self.is_growing

    def trim(self, limit: int) -> int:
        """Remove free folders, oldest first, down to `limit`. Returns what is left."""
        found = []
        with suppress(FileNotFoundError):
            for path in list(self._path.iterdir()):
                with suppress(FileNotFoundError):
                    found.append((path.stat().st_mtime, _disk_use(path), path))
        total, margin = sum(size for _, size, _ in found), 0
        for _, size, path in sorted(found):
            if (total > limit or path.name.startswith(_SCRATCH)) and _remove_if_free(path):
                total -= size
            elif path.name.startswith(_MARGIN):
                margin = _MARGIN_BYTES
        self.margin_bytes = margin
        return total


@contextmanager
def _held(path: Path) -> Iterator[None]:
    while (descriptor := _hold(path)) is None:
        pass  # It was evicted between our making and locking it.
    try:
        os.utime(descriptor)
        yield
    finally:
        os.close(descriptor)


def _hold(path: Path) -> int | None:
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


@contextmanager
def _in_memory() -> Iterator[Path]:
    """Yields a folder that goes with the block, having removed any that a killed process left."""
    for each in _MEMORY.glob(f"{_IN_MEMORY}*"):
        with suppress(OSError):
            if each.lstat().st_uid == os.geteuid():
                _remove_if_free(each, _IN_MEMORY)
    with _held(path := _MEMORY / (_IN_MEMORY + os.urandom(16).hex())):
        try:
            yield path
        finally:
            remove_tree(path)


def _remove_if_free(path: Path, prefix: str = _SCRATCH) -> bool:
    try:
        with locked(path, or_raise=BlockingIOError()):
            # Renamed first, so that nobody finds half of it, even if we are killed.
            doomed = path.rename(path.with_name(prefix + os.urandom(8).hex()))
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
