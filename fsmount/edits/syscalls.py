"""Calls on the files of the upper directory, whose paths all begin with a descriptor's."""

import ctypes
import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

T = TypeVar("T")

EXCHANGE, WHITEOUT = 2, 4  # Flags of renameat2(2).

_AT_FDCWD = -100
_DESCRIPTOR_PARTS = 5
_libc = ctypes.CDLL(None, use_errno=True)


def path_of(descriptor: int) -> bytes:
    """It leads to the very file, also if that is a symlink or has no name any more."""
    return b"/proc/self/fd/%d" % descriptor


def forced(call: Callable[..., T], path: bytes, *rest: Any, also: bytes = b"", **named: Any) -> T:
    """`call(path, ...)`, whatever modes are in the way to `path` and `also`.

    The kernel has checked the caller's rights. A daemon that is not root still has to write to a
    file that was made read-only while open, or to copy one up into a read-only directory.
    """
    try:
        return call(path, *rest, **named)
    except PermissionError as error:
        if error.errno != errno.EACCES:
            raise
    with ExitStack() as undo:
        for parts in (path.split(b"/"), also.split(b"/")):
            for count in range(_DESCRIPTOR_PARTS, len(parts) + 1):
                with suppress(OSError):
                    _open_up(b"/".join(parts[:count]), count > _DESCRIPTOR_PARTS, undo)
        return call(path, *rest, **named)


def _open_up(path: bytes, is_name: bool, undo: ExitStack) -> None:
    descriptor = os.open(path, os.O_PATH | (os.O_NOFOLLOW if is_name else 0))
    undo.callback(os.close, descriptor)
    mode = os.fstat(descriptor).st_mode
    needed = 0o700 if stat.S_ISDIR(mode) else 0o600 if stat.S_ISREG(mode) else 0
    if needed & ~mode:
        os.chmod(path_of(descriptor), stat.S_IMODE(mode) | needed)
        undo.callback(os.chmod, path_of(descriptor), stat.S_IMODE(mode))


def status_of(path: bytes) -> os.stat_result | None:
    try:
        try:
            return os.lstat(path)
        except PermissionError:  # A forced lstat would tell the mode that it was forced to.
            descriptor = forced(os.open, path, os.O_PATH | os.O_NOFOLLOW)
    except (FileNotFoundError, NotADirectoryError):
        return None
    try:
        return os.fstat(descriptor)
    finally:
        os.close(descriptor)


def scan(path: bytes) -> Iterator[os.DirEntry[bytes]]:
    with forced(lambda _: os.scandir(path), path) as entries:
        yield from entries


def rename(old: bytes, new: bytes, flags: int = 0) -> None:
    def call(_: bytes) -> None:
        if _libc.renameat2(_AT_FDCWD, old, _AT_FDCWD, new, flags):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    forced(call, old, also=new)


def link_open_file(descriptor: int, path: bytes) -> None:
    """Gives a name to a file that may have none."""
    # Only with a directory's descriptor, which such a path makes it ignore, does Python follow it.
    forced(os.link, path_of(descriptor), path, also=path, src_dir_fd=descriptor)


def fallocate(mode: int, offset: int, length: int, descriptor: int) -> None:
    """If it fails, the file keeps its size, as the kernel then goes on showing that."""
    size = os.fstat(descriptor).st_size
    if _libc.fallocate(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(length)):
        number = ctypes.get_errno()
        if os.fstat(descriptor).st_size != size:
            os.ftruncate(descriptor, size)
        raise OSError(number, os.strerror(number))


def restore_times(path: bytes, status: os.stat_result) -> None:
    with suppress(OSError):
        forced(os.utime, path, ns=(status.st_atime_ns, status.st_mtime_ns))
