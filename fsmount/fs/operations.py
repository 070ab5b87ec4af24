"""The FUSE operations. The mount is read-only, so the kernel refuses every write by itself."""

import errno
import math
import os
import stat
import time
from collections.abc import Callable, Coroutine, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import trio

from cas.digest import Digest
from cas.tree import Directory, File, Symlink
from fsmount.fs.binding import pyfuse3, why_not_openless
from fsmount.fs.failures import Failures
from fsmount.fs.nodes import InodeTable, Node
from fsmount.fs.view import View

P = ParamSpec("P")
T = TypeVar("T")
Handler = Callable[Concatenate["Operations", int, P], Coroutine[Any, Any, T]]

_FOREVER = 365 * 24 * 3600  # An inode never changes, so the kernel may keep what it learns.
_BLOCK_BYTES = 4096
_PREFERRED_READ_BYTES = 128 << 10
_NAME_MAX = 255
_DOTS = 2  # Positions in a listing that "." and ".." take.


def _contained(action: str) -> Callable[[Handler[P, T]], Handler[P, T]]:
    """pyfuse3 ends the mount on any exception but its own. This fails only the one request."""

    def decorate(handler: Handler[P, T]) -> Handler[P, T]:
        @wraps(handler)
        async def contained(
            self: "Operations", number: int, /, *args: P.args, **kwargs: P.kwargs
        ) -> T:
            try:
                return await handler(self, number, *args, **kwargs)
            except pyfuse3.FUSEError:
                raise
            except Exception as error:
                self.failures.report(action, self.inodes.get(number), error)
                raise pyfuse3.FUSEError(errno.EIO) from None

        return contained

    return decorate


class Operations(pyfuse3.Operations):
    """A file's or a directory's handle is always its inode number."""

    supports_dot_lookup = False

    def __init__(self, view: View, capacity: int) -> None:
        self._view = view
        self._capacity = capacity
        self.inodes = InodeTable(view.root)
        self.failures = Failures()
        self.initialised = trio.Event()
        self._owner = os.getuid(), os.getgid()
        self._mounted_ns = time.time_ns()
        self._no_entry = pyfuse3.EntryAttributes()  # Inode 0: the kernel caches the absence.
        self._no_entry.entry_timeout = _FOREVER

    def init(self) -> None:
        self.initialised.set()

    @_contained("look in")
    async def lookup(self, parent: int, name: bytes, _: object) -> pyfuse3.EntryAttributes:
        directory = self.inodes[parent]
        entry = (await self._view.entries(directory)).get(name)
        if entry is None:
            return self._no_entry
        node = self.inodes.find(directory, name, entry)
        attributes = self._attributes(node)
        self.inodes.count_lookup(node)
        return attributes

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, lookups in inode_list:
            self.inodes.forget(number, lookups)

    @_contained("stat")
    async def getattr(self, number: int, _: object) -> pyfuse3.EntryAttributes:
        return self._attributes(self.inodes[number])

    @_contained("read the link")
    async def readlink(self, number: int, _: object) -> bytes:
        link = self.inodes[number].entry
        assert isinstance(link, Symlink)
        return link.target

    async def open(self, number: int, _flags: int, _: object) -> pyfuse3.FileInfo:
        return pyfuse3.FileInfo(fh=_handle(number), keep_cache=True)

    async def opendir(self, number: int, _: object) -> int:
        return _handle(number)

    async def release(self, _: int) -> None:
        pass

    async def releasedir(self, _: int) -> None:
        pass

    @_contained("list")
    async def readdir(self, number: int, start: int, token: pyfuse3.ReaddirToken) -> None:
        directory = self.inodes[number]
        listing = await (self._view.entries if start else self._view.list)(directory)
        dots = ((b".", directory), (b"..", directory.parent or directory))
        for position, (name, node) in enumerate(dots[start:], start):
            if not pyfuse3.readdir_reply(token, name, self._attributes(node), position + 1):
                return
        for index in range(max(0, start - _DOTS), len(listing)):
            node = self.inodes.find(directory, listing.names[index], listing.entries[index])
            if not pyfuse3.readdir_reply(
                token, node.name, self._attributes(node), index + _DOTS + 1
            ):
                return
            self.inodes.count_lookup(node)

    @_contained("read")
    async def read(self, number: int, offset: int, length: int) -> bytes:
        node = self.inodes[number]
        started, patience = time.monotonic(), self.failures.patience_for(node)
        try:
            if patience == math.inf:  # A cancel scope costs too much to have one for each read.
                return await self._view.read(node, offset, length)
            with trio.move_on_after(patience):
                return await self._view.read(node, offset, length)
        except Exception as error:
            self.failures.report_read(node, error, started)
        raise pyfuse3.FUSEError(errno.EIO)

    @_contained("read the attributes of")
    async def getxattr(self, number: int, name: bytes, _: object) -> bytes:
        value = _extended_attributes(self.inodes[number]).get(name)
        if value is None:
            raise pyfuse3.FUSEError(pyfuse3.ENOATTR)
        return value

    @_contained("list the attributes of")
    async def listxattr(self, number: int, _: object) -> list[bytes]:
        return list(_extended_attributes(self.inodes[number]))

    async def statfs(self, _: object) -> pyfuse3.StatvfsData:
        # The size of a lazy tree is unknown, and `df` hides a filesystem that has none.
        data = pyfuse3.StatvfsData()
        data.f_bsize = data.f_frsize = _BLOCK_BYTES
        data.f_blocks = self._capacity // _BLOCK_BYTES
        data.f_files = len(self.inodes)
        data.f_namemax = _NAME_MAX
        return data

    def _attributes(self, node: Node) -> pyfuse3.EntryAttributes:
        entry = node.entry
        attributes = pyfuse3.EntryAttributes()
        if isinstance(entry, File):
            attributes.st_mode = stat.S_IFREG | entry.mode
            attributes.st_size = size = entry.size
            attributes.st_blocks = (size + 511) // 512
            attributes.st_blksize = _PREFERRED_READ_BYTES
        elif isinstance(entry, Directory):
            attributes.st_mode = stat.S_IFDIR | entry.mode
        else:
            attributes.st_mode = stat.S_IFLNK | 0o777
            attributes.st_size = len(entry.target)
        attributes.st_ino = node.number
        attributes.st_uid, attributes.st_gid = self._owner
        attributes.st_atime_ns = attributes.st_mtime_ns = mtime_ns = entry.mtime_ns
        # Every other inode number says what the content is. The root's is fixed.
        attributes.st_ctime_ns = self._mounted_ns if node.parent is None else mtime_ns
        attributes.entry_timeout = attributes.attr_timeout = _FOREVER
        return attributes


def _handle(number: int) -> int:
    if why_not_openless() is None:
        raise pyfuse3.FUSEError(errno.ENOSYS)  # Means success, and that the kernel need not ask.
    return number


def _extended_attributes(node: Node) -> dict[bytes, bytes]:
    if isinstance(node.entry, File) and isinstance(digest := node.entry.content, Digest):
        return {b"user.checksum." + digest.function.name.encode(): digest.hash}
    return {}
