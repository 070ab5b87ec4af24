"""DIR/upper. Whatever takes several steps is prepared in DIR/work and then renamed into place."""

import errno
import os
import stat
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from itertools import count
from pathlib import Path

from fsmount.edits import marks
from fsmount.edits.directories import GONE, Directories
from fsmount.edits.reserve import Reserve
from fsmount.edits.syscalls import (
    EXCHANGE,
    WHITEOUT,
    forced,
    path_of,
    rename,
    restore_times,
    scan,
    status_of,
)

_LONGEST_PATH = 3500
_DEEP_DESCRIPTORS = 32
_WITHHELD = "user.fsmount.mode"
_OTHERS_BITS = 0o077
_FEW = 64  # Blocks or inodes.


class Upper:
    """Changes the upper directory in atomic steps. A path is like /a/b, and empty for the top."""

    def __init__(self, folder: Path) -> None:
        self._folder = os.open(folder, os.O_PATH | os.O_DIRECTORY)
        self._top = path_of(self._folder) + b"/upper"
        self._drafts = path_of(self._folder) + b"/work/drafts"
        self._intent = path_of(self._folder) + b"/work/whiteout-due"
        self._numbers = count()
        self._deep: deque[int] = deque()
        self._has_drafts = False
        self.reserve = Reserve(path_of(self._folder) + b"/work")
        self.passed_over = b""  # A name whose entries are kept like any other, but are no edits.
        self.is_exposed = False  # Whether DIR does not keep other users out, so that the top must.
        self.withheld_bits = 0  # If so, the bits that the top shows, but does not have on the disk.

    def close(self) -> None:
        for descriptor in (self._folder, *self._deep):
            os.close(descriptor)

    def open_top(self, *, is_exposed: bool) -> None:
        """Takes over the mode that the top was last shown with."""
        with suppress(OSError, ValueError):
            self.withheld_bits = int(forced(os.getxattr, self._top, _WITHHELD), 8) & _OTHERS_BITS
        self.is_exposed = is_exposed
        if is_exposed or self.withheld_bits:
            self.set_top_mode(stat.S_IMODE(os.stat(self._top).st_mode) | self.withheld_bits)

    def set_top_mode(self, mode: int) -> None:
        withheld = mode & _OTHERS_BITS if self.is_exposed else 0
        os.chmod(self._top, mode & ~withheld)
        if withheld != self.withheld_bits:
            if withheld:
                forced(os.setxattr, self._top, _WITHHELD, b"%o" % withheld)
            else:
                forced(os.removexattr, self._top, _WITHHELD)
            self.withheld_bits = withheld

    def recover(self) -> None:
        """Finishes or drops what a daemon was doing when it was killed."""
        with suppress(FileNotFoundError):
            for name in os.listdir(self._drafts):
                _discard(self._drafts + b"/" + name)
        with suppress(FileNotFoundError), open(self._intent, "rb") as file:
            path, is_whole, _ = file.read().partition(b"\0")
            if is_whole and status_of(self.at(path)) is None:
                self.reserve.spend_on(lambda: marks.make_whiteout(self.at(path)))
        _discard(self._intent)

    def is_nearly_full(self) -> bool:
        disk = os.statvfs(self._top)
        return disk.f_bavail < _FEW or (disk.f_files > 0 and disk.f_favail < _FEW)

    def problem(self) -> str | None:
        """What the disk lacks."""
        needed = "extended attributes"
        try:
            with self.draft() as first, self.draft() as second:
                os.mkdir(first)
                os.mkdir(second)
                marks.set_origin(first, marks.OPAQUE)
                needed = "way to exchange two names"
                rename(first, second, EXCHANGE)
        except OSError as error:
            return needed if error.errno in (errno.ENOTSUP, errno.EINVAL) else None
        return None

    def at(self, path: bytes) -> bytes:
        """What to call it in a system call. Good for the next few calls."""
        start = self._top
        while len(path) > _LONGEST_PATH:
            cut = path.rindex(b"/", 0, _LONGEST_PATH)
            self._deep.append(forced(os.open, start + path[:cut], os.O_PATH))
            start, path = path_of(self._deep[-1]), path[cut:]
            if len(self._deep) > _DEEP_DESCRIPTORS:
                os.close(self._deep.popleft())
        return start + path

    def directories(self) -> closing[Directories]:
        """In place of `at`, for paths from before an await."""
        return closing(Directories(self._top, self.passed_over))

    def has_directory(self, path: bytes) -> bool:
        with self.directories() as directories, suppress(*GONE):
            return bool(directories.directory(path))
        return False

    def entries(self, path: bytes) -> Iterator[tuple[bytes, bool]]:
        """Yields each name in a directory, and whether it is a whiteout."""
        for entry in scan(self.at(path)):
            if entry.is_file(follow_symlinks=False) or entry.is_dir(follow_symlinks=False):
                yield entry.name, False
            else:
                yield entry.name, self._has_whiteout(self.at(path + b"/" + entry.name))

    @contextmanager
    def draft(self) -> Iterator[bytes]:
        """A free name. Whatever has it at the end is removed."""
        if not self._has_drafts:
            with suppress(FileExistsError):
                os.mkdir(self._drafts, 0o700)
            self._has_drafts = True
        path = b"%b/%d" % (self._drafts, next(self._numbers))
        try:
            yield path
        finally:
            with suppress(OSError):
                _discard(path)

    def add(self, path: bytes, make: Callable[[bytes], None]) -> bool:
        """Has `make` make a new entry at the place that it is given. False if that was a draft."""
        place = self.at(path)
        try:
            make(place)
        except FileExistsError:
            if not self._has_whiteout(place):
                raise
        else:
            return True
        with self.draft() as draft:
            make(draft)
            is_directory = stat.S_ISDIR(os.lstat(draft).st_mode)
            if is_directory:
                marks.set_origin(draft, marks.OPAQUE)
            rename(draft, place, EXCHANGE if is_directory else 0)
        return False

    def add_copy(self, draft: bytes, path: bytes) -> None:
        """Of something that was to be seen there already, so its directory keeps its times."""
        parent = self.at(path.rpartition(b"/")[0])
        before = status_of(parent)
        rename(draft, self.at(path))
        if before:
            restore_times(parent, before)

    def remove(self, path: bytes, *, is_directory: bool, leave_whiteout: bool) -> None:
        place = self.at(path)
        if leave_whiteout:
            with self.draft() as draft:
                marks.make_whiteout(draft)
                rename(draft, place, EXCHANGE if is_directory else 0)
        else:
            forced(os.rmdir if is_directory else os.unlink, place)

    def clear(self, path: bytes) -> None:
        """Takes the whiteouts out of a directory that looks empty, and still will."""
        if names := [name for name, is_whiteout in self.entries(path) if is_whiteout]:
            marks.set_origin(self.at(path), marks.OPAQUE)
            for name in names:
                forced(os.unlink, self.at(path + b"/" + name))

    def move(self, old: bytes, new: bytes, *, is_directory: bool, leave_whiteout: bool) -> None:
        source, target = self.at(old), self.at(new)
        if is_directory and self._has_whiteout(target):
            rename(source, target, EXCHANGE)
            if not leave_whiteout:
                forced(os.unlink, source)
            return
        try:
            rename(source, target, WHITEOUT if leave_whiteout else 0)
        except OSError as error:
            if not leave_whiteout or error.errno not in (errno.EINVAL, errno.EPERM):
                raise
            self._move_in_two_steps(old, source, target)

    def _move_in_two_steps(self, old: bytes, source: bytes, target: bytes) -> None:
        with self.draft() as whiteout:
            marks.make_whiteout(whiteout)
            try:
                with open(self._intent, "wb") as file:
                    file.write(old + b"\0")
                rename(source, target)
                rename(whiteout, source)
            finally:
                _discard(self._intent)

    def _has_whiteout(self, place: bytes) -> bool:
        status = status_of(place)
        return status is not None and marks.is_whiteout(place, status)


def _discard(path: bytes) -> None:
    if status := status_of(path):
        (os.rmdir if stat.S_ISDIR(status.st_mode) else os.unlink)(path)
