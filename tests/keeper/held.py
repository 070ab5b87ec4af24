"""What programs hold in a mount, read so that the kernel has to ask the daemon."""

import ctypes
import os
import struct

_libc = ctypes.CDLL(None, use_errno=True)


def uncached(file):
    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(file.fileno(), 64 << 20, 0)


def some_names(descriptor):
    """Returns the next few names of a listing, or none at its end."""
    buffer, names, start = ctypes.create_string_buffer(2048), [], 0
    if (length := _libc.getdents64(descriptor, buffer, len(buffer))) < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    while start < length:
        names.append(buffer.raw[start + 19 :].partition(b"\0")[0])
        start += struct.unpack_from("H", buffer, start + 16)[0]
    return names


def other_names(descriptor):
    return [name for names in iter(lambda: some_names(descriptor), []) for name in names]


def stamps(top):
    """Returns the inode and the time of everything below `top`."""
    paths = (os.path.join(at, n) for at, folders, files in os.walk(top) for n in folders + files)
    return {path: (s.st_ino, s.st_mtime_ns) for path in paths for s in [os.lstat(path)]}
