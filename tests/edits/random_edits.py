"""Random operations, each done in two directories that must then agree."""

import ctypes
import errno
import mmap
import os
import random
import stat
from contextlib import suppress

NAMES = ("a", "b", "c", ".wh.a")
_libc = ctypes.CDLL(None, use_errno=True)


def renameat2(old, new, flags):
    if _libc.renameat2(-100, os.fsencode(old), -100, os.fsencode(new), flags):
        raise OSError(ctypes.get_errno(), "renameat2")


def fallocate(file, mode, offset, length):
    if _libc.fallocate(file, mode, ctypes.c_int64(offset), ctypes.c_int64(length)):
        raise OSError(ctypes.get_errno(), "fallocate")


def link_open_file(file, path):
    os.link(f"/proc/self/fd/{file}", path, src_dir_fd=file)


def snapshot(top):
    """All that can be compared of each entry. Hard links are told by the first of their names."""
    found, first_names, pending = {}, {}, [""]
    while pending:
        path = pending.pop()
        place = os.path.join(top, path)
        status = os.lstat(place)
        if stat.S_ISDIR(status.st_mode):
            content = sorted(os.listdir(place))
            pending += [os.path.join(path, name) for name in content]
        else:
            content = status.st_size, status.st_nlink, first_names.setdefault(status.st_ino, path)
        if stat.S_ISLNK(status.st_mode):
            content += (os.readlink(place),)
        elif stat.S_ISREG(status.st_mode):
            with open(place, "rb") as file:
                content += (file.read(),)
        names = os.listxattr(place, follow_symlinks=False)
        attributes = {name: os.getxattr(place, name) for name in names}
        set_time = status.st_mtime_ns if status.st_mtime < 1e6 else None
        found[path] = path and oct(status.st_mode), content, attributes, set_time
    return found


class Side:
    """One of the directories, and the files that are open in it."""

    def __init__(self, top):
        self.top = top
        self.files = []

    def close(self):
        while self.files:
            with suppress(OSError):
                os.close(self.files.pop())

    def do(self, name, path, other, number, data):
        try:
            return self._do(name, f"{self.top}/{path}", f"{self.top}/{other}", number, data)
        except OSError as error:
            return errno.errorcode[error.errno]

    def _do(self, name, path, other, number, data):
        if name.startswith("f_"):
            return self.files and _on_file(name, self.files[number % len(self.files)], number, data)
        needs_file = name in ("open", "overwrite", "append", "truncate")
        if needs_file and os.path.exists(path) and stat.S_ISFIFO(os.stat(path).st_mode):
            return None
        match name:
            case "open":
                self.files.append(os.open(path, os.O_RDWR | os.O_CREAT, 0o666))
                if len(self.files) > 4:
                    os.close(self.files.pop(0))
            case "tmpfile":
                self.files.append(os.open(path, os.O_RDWR | os.O_TMPFILE, 0o600 | number & 0o177))
            case "name" if self.files:
                link_open_file(self.files[number % len(self.files)], other)
            case "overwrite" | "append":
                with open(path, "wb" if name == "overwrite" else "ab") as file:
                    file.write(data)
            case "truncate":
                os.truncate(path, number % 3 and number)
            case "unlink" | "rmdir" | "mkdir" | "mkfifo":
                getattr(os, name)(path)
            case "rename":
                renameat2(path, other, (0, 0, 1, 2)[number % 4])
            case "link":
                os.link(path, other, follow_symlinks=False)
            case "symlink":
                os.symlink(NAMES[number % 3], path)
            case "chmod":
                os.chmod(path, 0o700 | number & 0o2077)
            case "utime":
                os.utime(path, ns=(number, number), follow_symlinks=False)
            case "setxattr":
                os.setxattr(path, f"user.{number % 2}", data[:20], number % 3)
            case "removexattr":
                os.removexattr(path, f"user.{number % 2}")
            case "list":
                return sorted(os.listdir(path))
        return None


def _on_file(name, file, number, data):
    if name == "f_write":
        os.pwrite(file, data, number)
    elif name == "f_truncate":
        os.ftruncate(file, number)
    elif name == "f_allocate":  # With KEEP_SIZE, PUNCH_HOLE or ZERO_RANGE.
        fallocate(file, (0, 1, 3, 16)[number % 4], number, len(data))
    elif name == "f_sync":
        os.fsync(file)
    elif name == "f_map" and data and os.pread(file, 1 << 20, 0):
        # It is read first, as a page fault would keep the threads of a test's server waiting.
        with mmap.mmap(file, 0) as mapped:
            mapped[number % len(mapped)] = data[0]
    status = os.fstat(file)
    return os.pread(file, 1 << 20, 0), status.st_size, status.st_nlink


_OPERATIONS = """
    open open overwrite append truncate unlink unlink rmdir rmdir mkdir mkdir mkfifo rename rename
    rename rename link symlink chmod utime setxattr removexattr list
    f_write f_truncate f_sync f_map f_read
"""
_WITH_SHIM = " tmpfile tmpfile name name f_allocate f_allocate"


def first_tree(generator, model, depth=3):
    def entry():
        if depth and generator.random() < 0.6:
            return first_tree(generator, model, depth - 1)
        data = generator.randbytes(generator.choice((0, 10, 9000)))
        return model.Link(b"b") if generator.random() < 0.15 else model.File(data)

    return {name.encode(): entry() for name in generator.sample(NAMES[:3], generator.randint(2, 3))}


def next_operation(generator: random.Random, existing, has_shim=True):
    def path():
        if generator.random() < 0.6 and len(existing) > 1:
            return generator.choice(existing[1:])
        return os.path.join(generator.choice(existing), generator.choice(NAMES))

    data = generator.randbytes(generator.choice((0, 5, 5000)))
    name = generator.choice((_OPERATIONS + _WITH_SHIM * has_shim).split())
    return name, path(), path(), generator.randrange(12_000), data
