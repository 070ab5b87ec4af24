"""The FUSE operations of a writable mount.

Calls on the upper directory run on the event loop, as a change of thread would cost several times
as much as most of them. Those that wait for the disk, fsync and copying, run in threads.
"""

import errno
import os
import resource
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, wraps
from typing import ParamSpec, TypeVar

from cachetools import LRUCache

from cas.errors import OUTAGES, CasError, NotFoundError
from cas.tree import Deferred, Directory, Symlink
from fsmount.edits import marks
from fsmount.edits.attributes import LayerAttributes, lacks_size
from fsmount.edits.creation import Creator
from fsmount.edits.errors import RefreshedError, failure
from fsmount.edits.inodes import Inode, Inodes
from fsmount.edits.layer import NAME_MAX, Earlier, Layer
from fsmount.edits.lower import Lower, Watched
from fsmount.edits.names import DOTS, Names
from fsmount.edits.syncing import sync
from fsmount.edits.syscalls import EXCHANGE, fallocate, forced
from fsmount.edits.upper import Upper
from fsmount.fs.binding import arguments, pyfuse3, shim_passes_writes
from fsmount.fs.cursors import FIRST_FAILURE
from fsmount.fs.digests import is_digest_attribute
from fsmount.fs.filesystem import Filesystem, Handler, contained, handle_for
from fsmount.fs.holes import seek_in_tree, seek_on_disk, seek_reply
from fsmount.fs.leases import FOREVER
from fsmount.view.listings import loaded_directory
from fsmount.view.nodes import Node
from fsmount.workspace.workspace import Workspace

P = ParamSpec("P")
T = TypeVar("T")
_Handler = Handler["LayerOperations", P, T]
Caller = pyfuse3.RequestContext
Entry = pyfuse3.EntryAttributes

_NOREPLACE = 1
_UNNAMED = b"/"  # What the kernel calls a file that is made with O_TMPFILE.
_PARTIAL_LISTINGS = 64
_FIRST_PARTIAL = FIRST_FAILURE // 2  # The offset at which such a listing starts.
_RESERVED = tuple(map(os.fsencode, marks.RESERVED))
_STATISTICS = ("bsize", "frsize", "blocks", "bfree", "bavail", "files", "ffree", "favail")


def _request(action: str) -> Callable[[_Handler[P, T]], _Handler[P, T]]:
    """Wraps a handler, so that an error of the upper directory reaches the caller as it is."""

    def decorate(handler: _Handler[P, T]) -> _Handler[P, T]:
        @wraps(handler)
        async def request(
            self: "LayerOperations", number: int, /, *args: P.args, **kwargs: P.kwargs
        ) -> T:
            while True:
                try:
                    return await handler(self, number, *args, **kwargs)
                except RefreshedError:
                    continue
                except OSError as error:
                    raise pyfuse3.FUSEError(error.errno or errno.EIO) from None

        interruptible = contained(action)(request)

        @wraps(handler)
        async def dispatch(
            self: "LayerOperations", number: int, /, *args: P.args, **kwargs: P.kwargs
        ) -> T:
            if (inode := self.inodes.get(number)).lower or inode.missing:
                return await interruptible(self, number, *args, **kwargs)
            # This hardly ever waits for the tree, and a cancel scope would double its cost.
            try:
                return await request(self, number, *args, **kwargs)
            except Exception as error:
                raise self.refusal(action, number, error) from None

        return dispatch

    return decorate


class LayerOperations(Filesystem):
    """Answers the kernel from a layer. It stores no pages ahead, as they could cover a write."""

    is_writable = True
    inodes: Inodes
    layer_class = Layer
    attributes_class = LayerAttributes

    def __init__(
        self,
        upper: Upper,
        lower: Lower,
        workspace: Workspace,
        earlier: Earlier | None = None,
        on_overtaken: Callable[[bytes], None] = lambda _place: None,
    ) -> None:
        super().__init__(lower.view, workspace)
        self._nursery = workspace.context.nursery
        # Each file that is open after it was removed takes a descriptor of ours.
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        self.layer = self.layer_class(upper, lower, earlier, self._on_displaced)
        self.inodes = self.layer.inodes
        self._on_overtaken = on_overtaken
        # The names in upper of directories whose part in the tree could not be listed.
        self._partial: LRUCache[Inode, Names] = LRUCache(_PARTIAL_LISTINGS)
        # Names, with their directories, for which the kernel may still have an earlier answer.
        self._stale_names: set[tuple[int, bytes]] = set()
        self._attributes = self.attributes_class(
            upper, self.inodes, is_recording=lower.view.recording is not None
        )
        self._creator = Creator(self.inodes)

    def shown_nodes(self) -> Iterator[tuple[int, Node]]:
        return ((inode.number, inode.lower) for inode in self.inodes if inode.lower)

    async def date_root(self) -> None:
        await self.layer.lower.date(self.layer.lower.root)

    def _on_displaced(self, inode: Inode) -> None:
        names = [(parent.number, name) for parent, name in inode.links]
        self._stale_names.update(names)
        self._on_overtaken(inode.place)
        self._nursery.start_soon(self._forget_displaced, names)

    async def forget_names(self, names: Sequence[tuple[int, bytes]]) -> None:
        """Has the kernel forget names, once the requests in their directories have ended."""
        self._stale_names.update(names)
        await self.pages.forget_names(names)
        self._stale_names.difference_update(names)

    async def _forget_displaced(self, names: list[tuple[int, bytes]]) -> None:
        try:
            await self.forget_names(names)
        except CasError as error:
            self.failures.report("show an edit in", self.inodes.root, error)

    def _entry(self, inode: Inode) -> Entry:
        attributes = self._attributes.of(inode)
        inode.lookups += 1
        self.pruner.note_count(len(self.inodes))
        return attributes

    # Reading

    @_request("look in")
    async def lookup(self, parent: int, name: bytes, caller: Caller) -> Entry:
        directory = self.inodes[parent]
        inode = await self.layer.find(directory, name)
        # A file's size can wait: removing or renaming it needs none. A link's cannot.
        if inode and inode.lower and _is_link(inode.lower):
            await self._resolve_link(inode.lower, caller)
            inode = await self.layer.find(directory, name)
        self._stale_names.discard((parent, name))
        if inode:
            return self._entry(inode)
        absent = Entry()  # Inode 0: the kernel caches the absence.
        absent.entry_timeout = FOREVER if self.caches_absence(directory) else 0
        return absent

    async def _resolve_link(self, node: Node, caller: Caller) -> None:
        try:
            await self.layer.lower.resolve(node, caller.pid)
        except OUTAGES:
            raise
        except CasError as error:  # It is found all the same, so that it can be removed.
            self.failures.report("read the link", node, error)

    def caches_absence(self, directory: Inode) -> bool:
        beneath = directory.lower.entry if directory.lower else None
        return not isinstance(beneath, Directory) or beneath.caches_absence

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, lookups in inode_list:
            self.inodes.forget(self.inodes.get(number), lookups)

    @_request("stat")
    async def getattr(self, number: int, caller: Caller) -> Entry:
        inode = self.inodes[number]
        self._record_stat(inode.lower)
        if inode.missing and inode.is_stub:
            await self.layer.restore(inode)
        if (node := inode.lower) and lacks_size(inode):
            if not await self._learn_size(node, caller):
                return self._attributes.of_lost(inode)
        elif node and node.is_top and loaded_directory(node):
            await self.layer.lower.date(node)
        elif node and isinstance(node.entry, Watched):
            await node.entry.note_use(caller.pid)
        return self._attributes.of(inode)

    async def _learn_size(self, node: Node, caller: Caller) -> bool:
        """Returns False if the source has answered that it no longer has the content."""
        try:
            await self.layer.lower.resolve(node, caller.pid)
        except NotFoundError as error:
            self.failures.report("stat", node, error)
            return False
        return True

    @_request("read the link")
    async def readlink(self, number: int, _: object) -> bytes:
        inode = self.inodes[number]
        if inode.lower is None:
            return os.readlink(b"", dir_fd=self.inodes.descriptor(inode))
        if lacks_size(inode):  # Its lookup has failed to fetch it. The kernel would cut it short.
            raise failure(errno.EIO)
        link = await self.layer.lower.resolve(inode.lower)
        assert isinstance(link, Symlink)
        return link.target

    @_request("open")
    async def open(self, number: int, flags: int, _: object) -> pyfuse3.FileInfo:
        handle = handle_for(number) if shim_passes_writes else number
        if flags & os.O_TRUNC:  # Without the shim, the kernel leaves that to us.
            await self._truncate(self.inodes[number], 0)
        return pyfuse3.FileInfo(fh=handle, keep_cache=True)

    @_request("list")
    async def readdir(self, number: int, offset: int, token: pyfuse3.ReaddirToken) -> None:
        directory = self.inodes[number]
        if offset >= FIRST_FAILURE:
            raise pyfuse3.FUSEError(self._cursors.error_at(offset))
        if offset >= _FIRST_PARTIAL:
            return await self._list_partly(directory, offset, token)
        try:
            if (node := directory.lower) and not offset:  # Which drives the prefetching.
                await self._view.list(node, begun=await self.layer.lower.enter(node))
            names = await self.layer.names(directory)
        except CasError as error:
            self.failures.report("list", directory, error)
            self._partial.pop(directory, None)
            pyfuse3.readdir_reply(token, b".", self._attributes.of(directory), _FIRST_PARTIAL)
            return None
        dots = (b".", directory), (b"..", directory.links[0][0] if directory.links else directory)
        for position, (name, each) in enumerate(dots[offset:DOTS], offset + 1):
            if not pyfuse3.readdir_reply(token, name, self._attributes.of(each), position):
                return None
        await self._list(directory, names.after(offset), token)
        return None

    async def _list(
        self, directory: Inode, names: Iterable[tuple[int, bytes]], token: pyfuse3.ReaddirToken
    ) -> bool:
        """Returns whether the reply had room for all of them."""
        try:
            for position, name in names:
                if inode := await self.layer.find(directory, name):
                    if not pyfuse3.readdir_reply(token, name, self._attributes.of(inode), position):
                        self.inodes.forget(inode)
                        return False
                    inode.lookups += 1
                    _note_listed(directory.lower, inode)
        finally:
            self.pruner.note_count(len(self.inodes))
        return True

    async def _list_partly(
        self, directory: Inode, offset: int, token: pyfuse3.ReaddirToken
    ) -> None:
        """Lists the user's own entries of a damaged directory, and only then fails."""
        if (names := self._partial.get(directory)) is None:
            names = self._partial[directory] = Names(self.layer.merged(directory, ()))
        rest = ((_FIRST_PARTIAL + at, name) for at, name in names.after(offset - _FIRST_PARTIAL))
        if await self._list(directory, rest, token):
            above = self._attributes.of(directory.parent or directory)
            pyfuse3.readdir_reply(token, b"..", above, self._cursors.new_failure())

    @_request("read")
    async def read(self, number: int, offset: int, length: int) -> bytes:
        inode = self.inodes[number]
        if inode.has_own_content:
            return os.pread(self.inodes.descriptor(inode, os.O_RDONLY), length, offset)
        if inode.missing:
            await self.layer.restore(inode)
            return await self.read(number, offset, length)
        assert inode.lower
        return await self._read_node(inode.lower, offset, length)

    @_request("read")
    async def _seek(self, number: int, offset: int, whence: int, _: Caller) -> bytes:
        inode = self.inodes[number]
        found = await self._find_in(inode, offset, whence)
        if whence == os.SEEK_DATA and found != offset:
            # What was written to a mapping of this hole reaches us only as its pages are dropped.
            if not self.pages.is_running:
                return seek_reply(offset if offset < self._attributes.of(inode).st_size else None)
            await self.pages.forget_pages([number])
            found = await self._find_in(inode, offset, whence)
        return seek_reply(found)

    async def _find_in(self, inode: Inode, offset: int, whence: int) -> int | None:
        await self.layer.restore(inode)
        if inode.has_own_content:
            return seek_on_disk(self.inodes.descriptor(inode, os.O_RDONLY), offset, whence)
        assert inode.lower
        return await seek_in_tree(self._view, inode.lower, offset, whence)

    async def statfs(self, _: object) -> pyfuse3.StatvfsData:
        data = pyfuse3.StatvfsData()
        try:
            disk = os.statvfs(self.layer.upper.at(b""))
        except OSError as error:
            raise pyfuse3.FUSEError(error.errno or errno.EIO) from None
        for name in _STATISTICS:
            setattr(data, f"f_{name}", getattr(disk, f"f_{name}"))
        data.f_namemax = NAME_MAX
        return data

    # Content and attributes

    @_request("write to")
    async def write(self, number: int, offset: int, data: bytes) -> int:
        inode = self.inodes[number]
        if inode.missing:
            await self.layer.restore(inode)
        await self.layer.copy_up.content(inode)
        self.layer.note_change(inode)
        return os.pwrite(self.inodes.descriptor(inode, os.O_RDWR), data, offset)

    @_request("write to")
    async def _allocate(self, number: int, call: Callable[[int], None], _: Caller) -> None:
        inode = self.inodes[number]
        await self.layer.fill(inode)
        await self.inodes.in_thread(inode, call, os.O_RDWR)
        self.layer.note_change(inode)

    async def _truncate(self, inode: Inode, size: int) -> None:
        await self.layer.fill(inode, size)
        self.layer.note_change(inode)
        os.ftruncate(self.inodes.descriptor(inode, os.O_RDWR), size)

    @_request("change")
    async def setattr(
        self, number: int, new: Entry, fields: pyfuse3.SetattrFields, _: object, _caller: Caller
    ) -> Entry:
        inode = self.inodes[number]
        if fields.update_size:
            await self._truncate(inode, new.st_size)
        file = await self._changing(inode)
        if fields.update_uid or fields.update_gid:
            uid = new.st_uid if fields.update_uid else -1
            os.chown(file, uid, new.st_gid if fields.update_gid else -1)
        if fields.update_mode and inode is self.inodes.root:
            self.layer.upper.set_top_mode(stat.S_IMODE(new.st_mode))
        elif fields.update_mode:
            os.chmod(file, stat.S_IMODE(new.st_mode))
        if fields.update_atime or fields.update_mtime:
            old = self.inodes.status(inode)
            atime_ns = (new if fields.update_atime else old).st_atime_ns
            os.utime(file, ns=(atime_ns, (new if fields.update_mtime else old).st_mtime_ns))
        elif not (fields.update_size or fields.update_mode or fields.update_uid):
            os.chown(file, -1, -1)  # Which moves the change time.
        return self._attributes.of(inode)

    async def _changing(self, inode: Inode) -> bytes:
        await self.layer.copy_up.attributes(inode)
        self.layer.note_change(inode)
        return self.inodes.file_of(inode)

    @_request("sync")
    async def fsync(self, number: int, only_data: bool) -> None:
        await sync(self.inodes, self.inodes[number], only_data=only_data)

    async def fsyncdir(self, number: int, only_data: bool) -> None:
        await self.fsync(number, only_data)

    async def getxattr(self, number: int, name: bytes, caller: Caller) -> bytes:
        if not name:
            whence, offset, _ = arguments()
            return await self._seek(number, offset, whence, caller)
        if name.startswith(b"user.") and not name.startswith(_RESERVED):
            return await self._user_attribute(number, name, caller)
        raise pyfuse3.FUSEError(pyfuse3.ENOATTR)

    @_request("read the attributes of")
    async def _user_attribute(self, number: int, name: bytes, _: Caller) -> bytes:
        inode = self.inodes[number]
        if is_digest_attribute(name):
            value = await self._digests.get(inode.lower, name) if inode.lower else None
            if value is not None and not inode.has_own_content:
                return value
        elif inode.upper is not None:
            return forced(os.getxattr, self.inodes.file_of(inode), name)
        raise failure(errno.ENODATA)

    @_request("read the attributes of")
    async def listxattr(self, number: int, _: Caller) -> list[bytes]:
        inode = self.inodes[number]
        names = os.listxattr(self.inodes.file_of(inode)) if inode.upper is not None else []
        return list(filter(_is_for_users, map(os.fsencode, names)))

    async def setxattr(self, number: int, name: bytes, value: bytes, caller: Caller) -> None:
        if name:
            await self._set_attribute(number, name, value, caller)
        else:
            await self._allocate(number, partial(fallocate, *arguments()), caller)

    @_request("change")
    async def _set_attribute(self, number: int, name: bytes, value: bytes, _: Caller) -> None:
        if not _is_for_users(name):
            raise failure(errno.ENOTSUP)
        forced(os.setxattr, await self._changing(self.inodes[number]), name, value)

    @_request("change")
    async def removexattr(self, number: int, name: bytes, _: Caller) -> None:
        inode = self.inodes[number]
        if inode.upper is None or not _is_for_users(name):
            raise failure(errno.ENODATA)
        forced(os.removexattr, await self._changing(inode), name)

    # Names

    def _directory(self, parent: int, name: bytes) -> Inode:
        if self._stale_names and (parent, name) in self._stale_names:
            raise failure(errno.ESTALE)  # The kernel then looks the name up, and asks again.
        return self.inodes[parent]

    def _add(
        self, parent: int, name: bytes, mode: int, caller: Caller, make: Callable[[bytes], object]
    ) -> Entry:
        directory = self._directory(parent, name)
        maker = partial(self._creator.make, directory, mode, caller, make)
        return self._entry(self.layer.add(directory, name, maker))

    @_request("make a file in")
    async def create(
        self, parent: int, name: bytes, mode: int, _flags: int, caller: Caller
    ) -> tuple[pyfuse3.FileInfo, Entry]:
        if name == _UNNAMED:
            directory = self.inodes[parent]
            with self.inodes.holding(self.layer.add_unnamed(directory)) as inode:
                self._creator.adjust(self.inodes.descriptor(inode), directory, mode, caller)
                entry = self._entry(inode)
        else:
            entry = self._add(parent, name, mode, caller, lambda at: os.mknod(at, mode & ~0o6000))
        return pyfuse3.FileInfo(fh=entry.st_ino, keep_cache=True), entry

    @_request("make a file in")
    async def mknod(
        self, parent: int, name: bytes, mode: int, device: int, caller: Caller
    ) -> Entry:
        if stat.S_ISCHR(mode) and device == 0:  # That is a whiteout.
            raise failure(errno.EPERM)
        return self._add(
            parent, name, mode, caller, lambda at: os.mknod(at, mode & ~0o6000, device)
        )

    @_request("make a directory in")
    async def mkdir(self, parent: int, name: bytes, mode: int, caller: Caller) -> Entry:
        is_trash = name == b".Trash-%d" % caller.uid and not mode & 0o077
        if is_trash and parent == self.inodes.root.number:
            # What a file manager deletes would stay in the tree, to be committed or published.
            raise failure(errno.EPERM)
        return self._add(parent, name, mode, caller, lambda at: os.mkdir(at, stat.S_IMODE(mode)))

    @_request("make a link in")
    async def symlink(self, parent: int, name: bytes, target: bytes, caller: Caller) -> Entry:
        if target == marks.WHITEOUT_TARGET:
            raise failure(errno.EPERM)
        return self._add(parent, name, stat.S_IFLNK, caller, partial(os.symlink, target))

    @_request("link to")
    async def link(self, number: int, parent: int, name: bytes, _: Caller) -> Entry:
        inode = self.inodes[number]
        await self.layer.link(inode, self._directory(parent, name), name)
        return self._entry(inode)

    @_request("remove from")
    async def unlink(self, parent: int, name: bytes, _: Caller) -> None:
        await self.layer.remove(self._directory(parent, name), name)

    async def rmdir(self, parent: int, name: bytes, caller: Caller) -> None:
        await self.unlink(parent, name, caller)

    @_request("rename in")
    async def rename(
        self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int, _: Caller
    ) -> None:
        if flags not in (0, _NOREPLACE, EXCHANGE):  # The kernel itself sees to NOREPLACE.
            raise failure(errno.EINVAL)
        change = self.layer.exchange if flags == EXCHANGE else self.layer.move
        old, new = self._directory(parent, name), self._directory(new_parent, new_name)
        await change(old, name, new, new_name)


def _is_for_users(name: bytes) -> bool:
    """Whether an attribute may be set. A digest may not, as a write would make it stale."""
    is_reserved = name.startswith(_RESERVED) or is_digest_attribute(name)
    return name.startswith(b"user.") and not is_reserved


def _is_link(node: Node) -> bool:
    return isinstance(node.shown, Deferred) and node.shown.is_link


def _note_listed(directory: Node | None, inode: Inode) -> None:
    files, node = directory.listed_files if directory else None, inode.lower
    is_plain_file = inode.upper is None and not inode.is_directory
    if node and is_plain_file and files is not None and (not files or files[-1].name < node.name):
        files.append(node)
