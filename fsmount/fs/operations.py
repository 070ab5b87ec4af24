"""The FUSE operations. The mount is read-only, so the kernel refuses every write by itself."""

import errno
import time
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from cas.errors import CasError, CorruptError, NotFoundError
from cas.tree import Directory, Entry, Listing, Symlink
from fsmount.fs.attributes import Attributes, needs_content
from fsmount.fs.binding import arguments, pyfuse3
from fsmount.fs.cursors import FIRST_FAILURE
from fsmount.fs.filesystem import Filesystem, contained, handle_for
from fsmount.fs.handover.events import check_of
from fsmount.fs.handover.journal import Journal
from fsmount.fs.holes import seek_in_tree, seek_reply
from fsmount.fs.kind import Content
from fsmount.fs.leases import Leases
from fsmount.fs.pages.siblings import SiblingPages
from fsmount.fs.switches import Switches
from fsmount.tuning import return_freed_memory
from fsmount.view.listings import loaded_directory
from fsmount.view.nodes import InodeTable, Node

_BLOCK_BYTES = 4096
_NAME_MAX = 255
_DOTS = 2  # Positions in a listing that "." and ".." take.


class Operations(Filesystem):
    """Answers the kernel's requests from a view of the tree, which nothing can write to."""

    inodes: InodeTable

    def __init__(self, content: Content, *, is_overlaid: bool) -> None:
        workspace, view, dating, _, past = content
        super().__init__(view, workspace)
        self._is_overlaid = is_overlaid
        self._cache = workspace.context.cache
        self._dating = dating
        self.inodes = InodeTable(view.root)
        self.journal = Journal(self.inodes, past)
        parts = view.listings, dating, self._cursors, self.pages, self.journal
        self._switches = Switches(self.inodes, *parts)
        self.journal.is_settled = lambda: not self._switches.under_way
        self._cursors.on_edition = self._note_edition
        self._leases = Leases(self.pages, self._switches)
        self._siblings = SiblingPages(view, self.pages)
        self._attributes = Attributes(
            self._leases.on_attributes,
            is_recording=view.recording is not None,
            is_overlaid=is_overlaid,
            mounted_ns=past.ledger.constant("mounted at", time.time_ns()),
        )
        if past.ledger.is_inherited:
            self._inherit(content)
        else:
            self._switches.may_begin.set()

    def _inherit(self, content: Content) -> None:
        from fsmount.fs.restoring.gate import Gate
        from fsmount.fs.restoring.restoration import Restoration

        past, nursery = content.past, content.workspace.context.nursery
        parts = content.view.listings, self._switches, self._cursors, self.pages, nursery
        gate = Gate(Restoration(past, self.inodes, *parts), self, self.journal, past.suspects)
        past.ledger.follower = self._switches.switching
        nursery.start_soon(gate.run)

    def _note_edition(self, node: Node, edition: int, shown: Directory | None) -> None:
        check = None if shown is None else check_of(node.path_hash, shown)
        self.journal.note_edition(node, edition, check)

    def shown_nodes(self) -> Iterator[tuple[int, Node]]:
        return ((node.number, node) for node in self.inodes)

    async def date_root(self) -> None:
        await self.date(self._view.root)

    def has_let_go_of(self, name: bytes, directory: Directory) -> bool:
        """Whether the kernel has let go of a removed source, which we then forget too."""
        source_id = Node(self._view.root, name, directory).source_id
        if self._switches.under_way or any(node.source_id == source_id for node in self.inodes):
            return False
        self._view.close(source_id)
        self._dating.forget_source(source_id)
        return True

    async def date(self, directory: Node) -> None:
        """Brings a directory's own times up to date, without asking any origin."""
        while shown := loaded_directory(directory):
            if await self._switches.is_ready(directory, shown):
                break

    @contained("look in")
    async def lookup(
        self, parent: int, name: bytes, caller: pyfuse3.RequestContext
    ) -> pyfuse3.EntryAttributes:
        directory = self.inodes[parent]
        while True:
            entry, shown, is_listed = await self._view.find(directory, name)
            if directory.entered is shown and not self._switches.under_way:
                break
            if await self._switches.is_ready(directory, shown):
                break
        if entry is None:
            absent = pyfuse3.EntryAttributes()  # Inode 0: the kernel caches the absence.
            absent.entry_timeout = self._leases.on_name(directory, shown, is_listed=False)
            return absent
        if is_listed:
            node = self.inodes.find(directory, name, entry)
        else:
            node = self.inodes.unify(await self._dating.date_unlisted(directory, name, entry))
        if needs_content(node):
            resolved: Entry
            try:
                resolved = await self._view.resolve(node)
            except CasError as error:
                self.failures.report("stat", node, error)
                # The overlay has to find a file that is gone for good, to remove or replace it.
                if not (self._is_overlaid and isinstance(error, NotFoundError | CorruptError)):
                    raise pyfuse3.FUSEError(errno.EIO) from None
                resolved = node.shown
            node = self.inodes.unify(node)  # Another request may have added it.
            node.shown = resolved
        attributes = self._attributes.of(
            node, self._leases.on_name(directory, shown, is_listed=is_listed)
        )
        self.inodes.count_lookup(node)
        self.journal.note_lookups(directory, [node])
        return attributes

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, lookups in inode_list:
            self.inodes.forget(number, lookups)
        self.journal.note_forgotten(inode_list)
        if self.inodes.compact():
            self._view.forget_listings()
            return_freed_memory()

    @contained("stat")
    async def getattr(self, number: int, caller: pyfuse3.RequestContext) -> pyfuse3.EntryAttributes:
        node = self.inodes[number]
        self._record_stat(node)
        if needs_content(node):
            await self._view.resolve(node)
        elif isinstance(node.entry, Directory):
            await self._switches.wait_for(node)
            if node.is_top:
                await self.date(node)
        return self._attributes.of(node)

    @contained("read the link")
    async def readlink(self, number: int, _: object) -> bytes:
        link = await self._view.resolve(self.inodes[number])
        assert isinstance(link, Symlink)
        return link.target

    async def open(self, number: int, _flags: int, _: object) -> pyfuse3.FileInfo:
        return pyfuse3.FileInfo(fh=handle_for(number), keep_cache=True)

    @contained("list")
    async def readdir(self, number: int, offset: int, token: pyfuse3.ReaddirToken) -> None:
        directory = self.inodes[number]
        if offset >= FIRST_FAILURE:
            raise pyfuse3.FUSEError(self._cursors.error_at(offset))
        try:
            start, listing, shown, current = await self._list(directory, offset)
        except CasError as error:
            self.failures.report("list", directory, error)
            attributes = self._attributes.of(directory)
            pyfuse3.readdir_reply(token, b".", attributes, self._cursors.new_failure())
            return
        if start >= len(listing) + _DOTS:
            self._siblings.store_in(directory)
            return
        seconds = self._leases.on_name(directory, shown, is_listed=True)
        first = self._cursors.base(directory, offset, shown) + 1
        dots = ((b".", directory), (b"..", directory.parent or directory))
        for position, (name, node) in enumerate(dots[start:], start):
            if not pyfuse3.readdir_reply(token, name, self._attributes.of(node), first + position):
                return
        files, given = directory.listed_files, []
        for index in range(max(0, start - _DOTS), len(listing)):
            name, entry = listing.names[index], listing.entries[index]
            if current is not listing:  # An old inode would displace the one that the name has now.
                entry = current.get(name) or entry
            node = self.inodes.find(directory, name, entry)
            attributes = self._attributes.in_listing(node, seconds)
            if not pyfuse3.readdir_reply(token, node.name, attributes, first + _DOTS + index):
                break
            self.inodes.count_lookup(node)
            given.append(node)
            is_new = not files or files[-1].name < node.name
            if is_new and files is not None and not isinstance(node.entry, Directory):
                files.append(node)
        self.journal.note_lookups(directory, given)

    async def _list(self, node: Node, offset: int) -> tuple[int, Listing, Directory, Listing]:
        """Returns the reader's position, its directory and listing, and the current listing."""
        while True:
            start, begun = self._cursors.resume(node, offset)
            listing, shown = await self._view.list(node, is_resumed=start > 0, begun=begun)
            latest = loaded_directory(node) or shown if begun else shown
            current = listing if latest is shown else await self._view.listings.of(node, latest)
            if await self._switches.is_ready(node, latest):
                return start, listing, shown, current

    @contained("read")
    async def read(self, number: int, offset: int, length: int) -> bytes:
        node = self.inodes[number]
        data = await self._read_node(node, offset, length)
        if offset == 0:
            self._siblings.store_beside(node)
        return data

    async def getxattr(self, number: int, name: bytes, caller: pyfuse3.RequestContext) -> bytes:
        if name:
            return await self._digest(number, name, caller)
        whence, offset, _ = arguments()
        return await self._seek(number, offset, whence, caller)

    @contained("read")
    async def _seek(self, number: int, offset: int, whence: int, _: object) -> bytes:
        return seek_reply(await seek_in_tree(self._view, self.inodes[number], offset, whence))

    @contained("read the attributes of")
    async def _digest(self, number: int, name: bytes, _: object) -> bytes:
        value = await self._digests.get(self.inodes[number], name)
        if value is None:
            raise pyfuse3.FUSEError(pyfuse3.ENOATTR)
        return value

    async def listxattr(self, number: int, _: object) -> list[bytes]:
        # `cp -a` and overlays copy what is listed, and after an edit the digest would be a lie.
        return []

    async def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        """Only a mount that someone else has made without `ro` lets a change get here."""
        raise pyfuse3.FUSEError(errno.EROFS)

    create = link = mkdir = mknod = removexattr = rename = rmdir = _refuse
    setattr = setxattr = symlink = unlink = write = _refuse

    async def statfs(self, _: object) -> pyfuse3.StatvfsData:
        # The size of a lazy tree is unknown, and `df` hides a filesystem that has none.
        data = pyfuse3.StatvfsData()
        data.f_bsize = data.f_frsize = _BLOCK_BYTES
        data.f_blocks = self._cache.limit // _BLOCK_BYTES
        data.f_files = len(self.inodes)
        data.f_namemax = _NAME_MAX
        return data
