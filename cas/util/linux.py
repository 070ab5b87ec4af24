"""Calls and constants of Linux that a Python lacks if it was built against an old libc.

The builds of conda and uv are, although the kernel and the libc that they run on have them all.
"""

import ctypes
import os
import struct
from io import BufferedRandom

F_OFD_SETLK = 37
F_SETPIPE_SZ = 1031

_MFD_CLOEXEC = 1
_SET_PARENT_DEATH_SIGNAL = 1
_AT_FDCWD, _AT_STATX_DONT_SYNC, _STATX_INO, _STATX_BYTES = -100, 0x4000, 0x100, 256
# glibc wraps these two only from 2.36.
_SYS_PIDFD_SEND_SIGNAL, _SYS_PIDFD_OPEN = 424, 434

_libc = ctypes.CDLL(None, use_errno=True)


def memory_file(name: str) -> BufferedRandom:
    """Opens an empty file that is on no disk. Its name shows only in /proc."""
    return open(_checked(_libc.memfd_create(name.encode(), _MFD_CLOEXEC)), "r+b")


def identity_of(path: str | os.PathLike[str]) -> tuple[int, int]:
    """Returns the device and the inode number, for which no FUSE daemon is asked."""
    result = ctypes.create_string_buffer(_STATX_BYTES)
    _checked(_libc.statx(_AT_FDCWD, os.fsencode(path), _AT_STATX_DONT_SYNC, _STATX_INO, result))
    number, major, minor = struct.unpack_from("=32xQ96xII", result)
    return os.makedev(major, minor), number


def pidfd_open(pid: int) -> int:
    """Returns a descriptor of the process, which becomes readable when the process ends."""
    return _syscall(_SYS_PIDFD_OPEN, pid, 0)


def pidfd_send_signal(descriptor: int, number: int) -> None:
    _syscall(_SYS_PIDFD_SEND_SIGNAL, descriptor, number, 0, 0)


def signal_when_parent_ends(number: int) -> None:
    _checked(_libc.prctl(_SET_PARENT_DEATH_SIGNAL, ctypes.c_ulong(number)))


def _syscall(*arguments: int) -> int:
    return _checked(_libc.syscall(*map(ctypes.c_long, arguments)))


def _checked(result: int) -> int:
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    return result
