"""The FUSE operations. The mount is read-only, so the kernel refuses every write by itself."""

import errno
import math
import time
from collections.abc import Callable, Coroutine, Sequence
from contextlib import nullcontext
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import trio

from cas.digest import Digest
from cas.errors import CasError
from cas.fetching.context import FetchContext
from cas.tree import Directory, File, Symlink
from fsmount.fs.attributes import Attributes, needs_content
from fsmount.fs.binding import pyfuse3, reader, why_not_openless
from fsmount.fs.busy_polling import BusyPoller
from fsmount.fs.cursors import Cursors
from fsmount.fs.digests import DigestAttributes
from fsmount.fs.failures import Failures
from fsmount.fs.interrupts import Interrupts
from fsmount.fs.leases import Leases
from fsmount.fs.pages.channel import PageChannel
from fsmount.fs.pages.siblings import SiblingPages
from fsmount.tuning import return_freed_memory
from fsmount.view.nodes import InodeTable, Node
from fsmount.view.view import View

P = ParamSpec("P")
T = TypeVar("T")
Handler = Callable[Concatenate["Operations", int, P], Coroutine[Any, Any, T]]

_BLOCK_BYTES = 4096
_NAME_MAX = 255
_DOTS = 2  # Positions in a listing that "." and ".." take.


def _contained(action: str) -> Callable[[Handler[P, T]], Handler[P, T]]:
    """pyfuse3 ends the mount on any exception but its own. This fails only the one request."""

    def decorate(handler: Handler[P, T]) -> Handler[P, T]:
        @wraps(handler)
        async def contained(
            self: "Operations", number: int, /, *args: P.args, **kwargs: P.kwargs
        ) -> T:
            scope = trio.CancelScope()
            context = args[-1] if args else None
            caller = context.pid if isinstance(context, pyfuse3.RequestContext) else reader.value
            self.interrupts.add(scope, caller)
            try:
                with scope:
                    return await handler(self, number, *args, **kwargs)
            except pyfuse3.FUSEError:
                raise
            except Exception as error:
                self.failures.report(action, self.inodes.get(number), error)
                raise pyfuse3.FUSEError(errno.EIO) from None
            finally:
                del self.interrupts.waiting[scope]
                self.poller.expect_more()
            raise pyfuse3.FUSEError(errno.EINTR)

        return contained

    return decorate


class Operations(pyfuse3.Operations):
    """A file's or a directory's handle is always its inode number."""

    supports_dot_lookup = False

    def __init__(self, view: View, context: FetchContext, *, is_overlaid: bool = False) -> None:
        self._view = view
        self._cache = context.cache
        self._is_overlaid = is_overlaid
        self._digests = DigestAttributes(context)
        self.inodes = InodeTable(view.root)
        self.failures = Failures()
        self.interrupts = Interrupts()
        self.poller = BusyPoller()
        self.pages = PageChannel(self.poller)
        self._cursors = Cursors()
        self._leases = Leases(self.pages)
        self._siblings = SiblingPages(view, self.pages)
        context.on_wrong_bytes.append(
            lambda blob: context.nursery.start_soon(self._drop_pages, blob)
        )
        self.initialised = trio.Event()
        self._attributes = Attributes()

    def has_let_go_of(self, name: bytes, directory: Directory) -> bool:
        """Of a source that has been removed from the root. If so, we forget it too."""
        node = Node(self._view.root, name, directory)
        if node.number not in self.inodes:
            self._view.close(node.source_id)
        return node.number not in self.inodes

    def init(self) -> None:
        self.initialised.set()

    @_contained("look in")
    async def lookup(
        self, parent: int, name: bytes, caller: pyfuse3.RequestContext
    ) -> pyfuse3.EntryAttributes:
        directory = self.inodes[parent]
        entry, shown, is_listed = await self._view.find(directory, name)
        if entry is None:
            absent = pyfuse3.EntryAttributes()  # Inode 0: the kernel caches the absence.
            absent.entry_timeout = self._leases.on_name(directory, shown, is_listed=False)
            return absent
        node = self.inodes.find(directory, name, entry)
        if needs_content(node):
            try:
                resolved = await self._view.resolve(node, caller.pid)
            except CasError as error:
                self.failures.report("stat", node, error)
                raise pyfuse3.FUSEError(errno.EIO) from None
            node = self.inodes.find(directory, name, entry)  # Another request may have added it.
            node.shown = resolved
        attributes = self._attributes.of(
            node, self._leases.on_name(directory, shown, is_listed=is_listed)
        )
        self.inodes.count_lookup(node)
        return attributes

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, lookups in inode_list:
            self.inodes.forget(number, lookups)
        if self.inodes.compact():
            self._view.forget_listings()
            return_freed_memory()

    @_contained("stat")
    async def getattr(self, number: int, caller: pyfuse3.RequestContext) -> pyfuse3.EntryAttributes:
        node = self.inodes[number]
        if needs_content(node):
            await self._view.resolve(node, caller.pid)
        return self._attributes.of(node)

    @_contained("read the link")
    async def readlink(self, number: int, _: object) -> bytes:
        link = await self._view.resolve(self.inodes[number])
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
    async def readdir(self, number: int, offset: int, token: pyfuse3.ReaddirToken) -> None:
        directory = self.inodes[number]
        start, begun = self._cursors.resume(directory, offset)
        listing, shown = await self._view.list(directory, is_resumed=start > 0, begun=begun)
        if start >= len(listing) + _DOTS:
            self._siblings.store_in(directory)
            return
        seconds = self._leases.on_name(directory, shown, is_listed=True)
        first = self._cursors.base(directory, offset, shown) + 1
        dots = ((b".", directory), (b"..", directory.parent or directory))
        for position, (name, node) in enumerate(dots[start:], start):
            if not pyfuse3.readdir_reply(token, name, self._attributes.of(node), first + position):
                return
        files = directory.listed_files
        for index in range(max(0, start - _DOTS), len(listing)):
            node = self.inodes.find(directory, listing.names[index], listing.entries[index])
            attributes = self._attributes.in_listing(node, seconds)
            if not pyfuse3.readdir_reply(token, node.name, attributes, first + _DOTS + index):
                return
            self.inodes.count_lookup(node)
            is_new = not files or files[-1].name < node.name
            if is_new and files is not None and not isinstance(node.entry, Directory):
                files.append(node)

    @_contained("read")
    async def read(self, number: int, offset: int, length: int) -> bytes:
        node = self.inodes[number]
        node.is_in_kernel = True
        started = time.monotonic()
        try:
            limit = self.failures.time_limit_for(node)
            with trio.move_on_after(limit) if limit < math.inf else nullcontext():
                data = await self._view.read(node, offset, length)
                if offset == 0:
                    self._siblings.store_beside(node)
                return data
        except Exception as error:
            self.failures.report_read(node, error, started)
        raise pyfuse3.FUSEError(errno.EIO)

    async def _drop_pages(self, blob: Digest) -> None:
        """Of every file that has been read, and has a part of `blob` in it."""
        numbers = [
            node.number
            for node in self.inodes
            if node.is_in_kernel
            and isinstance(file := node.shown, File)
            and any(extent.blob == blob for extent in file.extents(0, file.size))
        ]
        try:
            await self.pages.forget_pages(numbers)
        except CasError as error:
            self.failures.report("drop wrong pages in", self._view.root, error)

    @_contained("read the attributes of")
    async def getxattr(self, number: int, name: bytes, _: object) -> bytes:
        value = await self._digests.get(self.inodes[number], name)
        if value is None:
            raise pyfuse3.FUSEError(pyfuse3.ENOATTR)
        return value

    @_contained("list the attributes of")
    async def listxattr(self, number: int, _: object) -> list[bytes]:
        # An overlay copies what is listed to an edited file, where the digest would be a lie.
        return [] if self._is_overlaid else list(self._digests.known(self.inodes[number]))

    async def statfs(self, _: object) -> pyfuse3.StatvfsData:
        # The size of a lazy tree is unknown, and `df` hides a filesystem that has none.
        data = pyfuse3.StatvfsData()
        data.f_bsize = data.f_frsize = _BLOCK_BYTES
        data.f_blocks = self._cache.limit // _BLOCK_BYTES
        data.f_files = len(self.inodes)
        data.f_namemax = _NAME_MAX
        return data


def _handle(number: int) -> int:
    if why_not_openless() is None:
        raise pyfuse3.FUSEError(errno.ENOSYS)  # Means success, and that the kernel need not ask.
    return number
