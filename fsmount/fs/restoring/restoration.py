"""Gives each inherited inode its entry again.

The inodes are all in the table from the start, as unbound. A directory's are bound together, when
a request needs one of them, and otherwise in the background. An entry is taken only if it has the
check that was recorded, so an inode shows what it showed before, or fails.
"""

import logging
from collections import defaultdict
from contextlib import suppress
from functools import partial

import trio
from xxhash import xxh3_64_intdigest

from cas.errors import CasError
from cas.sources.moving import MovingDirectory
from cas.tree import Directory, Entry, Listing
from cas.util.tasks import SharedTasks
from fsmount.fs.cursors import Cursors
from fsmount.fs.handover.events import FILE, MOVING, Unbound, check_of
from fsmount.fs.handover.files import UnrestorableError
from fsmount.fs.handover.inheritance import Inheritance
from fsmount.fs.history.versions import marks_of, record_of
from fsmount.fs.pages.channel import PageChannel
from fsmount.fs.restoring.earlier import EarlierListing, EarlierRevisions, GoneError
from fsmount.fs.switches import Switches
from fsmount.view.listings import Listings, directory_of, loaded_directory
from fsmount.view.marks import ROOT_NUMBER, Mark, Record, new_mark
from fsmount.view.nodes import InodeTable, Node

log = logging.getLogger(__name__)

_DIRECTORIES_AT_ONCE = 16
_SLOT_SECONDS, _STALL_SECONDS = 0.5, 5.0


class Restoration:
    """The inherited inodes that have yet to be bound. A directory with any `is_awaited`."""

    def __init__(
        self,
        past: Inheritance,
        inodes: InodeTable,
        listings: Listings,
        switches: Switches,
        cursors: Cursors,
        channel: PageChannel,
        nursery: trio.Nursery,
    ) -> None:
        self._past = past
        self._inodes = inodes
        self._listings = listings
        self._switches = switches
        self._cursors = cursors
        self._channel = channel
        self._nursery = nursery
        self._earlier = EarlierRevisions(past.earlier, listings)
        self._binding: SharedTasks[Node, None] = SharedTasks(nursery)
        self._children: dict[Node, list[Node]] = defaultdict(list)
        self._fill_table()

    def _fill_table(self) -> None:
        past, root = self._past, self._inodes[ROOT_NUMBER]
        held = [node for node in past.nodes.values() if node.lookups]
        nodes, past.nodes = past.nodes | {ROOT_NUMBER: root}, {}
        self._inodes.adopt(held)
        for node in held:
            while node.parent is None and isinstance(node.entry, Unbound):
                if (parent := nodes.get(node.entry.parent)) is None:
                    raise UnrestorableError("the journal has an inode without its directory")
                node.parent, parent.is_awaited = parent, True
                self._children[parent].append(node)
                node = parent
        for number in {ROOT_NUMBER, *past.entered} & nodes.keys():
            nodes[number].is_awaited = True
        for number in past.editions.keys() & nodes.keys():
            nodes[number].edition = past.editions[number]

    async def prepare(self, number: int) -> None:
        """Returns once an inode has its entry."""
        if number not in self._inodes:
            raise GoneError("it was lost in a restart")
        if isinstance((node := self._inodes[number]).entry, Unbound):
            for each in reversed(list(node.lineage())):
                await self._bind(each)

    async def enter(self, number: int, *, only_top: bool = False) -> None:
        """Returns once a bound directory can be looked into."""
        if (node := self._inodes[number]).is_top or not only_top:
            await self._wait_for(node)

    async def _wait_for(self, directory: Node) -> None:
        if directory.is_awaited:
            await self._binding.join(directory, partial(self._enter, directory)).wait()

    async def _bind(self, node: Node) -> None:
        if isinstance(node.entry, Unbound) and node.parent:
            await self._wait_for(node.parent)
        if isinstance(unbound := node.entry, Unbound):
            found = await self._earlier.find(node, unbound.row.check)
            if node.entry is unbound:
                _take(node, found.entry)
                node.source_id = found.source_id

    async def run(self) -> None:
        """Binds all that can be bound. No source moves until that is done, or has stalled."""
        slots, tops = trio.Semaphore(_DIRECTORIES_AT_ONCE), list[Node]()
        stall = trio.move_on_after(_STALL_SECONDS)
        below = {
            parent: [each for each in children if each.is_awaited]
            for parent, children in self._children.items()
        }

        async def visit(node: Node) -> None:
            task = self._binding.join(node, partial(self._enter, node))
            with trio.move_on_after(_SLOT_SECONDS):
                await task.wait_quietly()
            slots.release()  # A dead origin must not hold up the other sources.
            with suppress(Exception):  # It fails the requests that need it, and is logged then.
                await task.wait()
                stall.deadline = trio.current_time() + _STALL_SECONDS
                tops.extend([node] * node.is_top)
                for child in below.pop(node, ()):
                    if isinstance(child.entry, Directory):
                        await slots.acquire()
                        visits.start_soon(visit, child)

        async def allow_moves() -> None:
            with stall:
                await trio.sleep_forever()
            self._past.ledger.is_resuming = False
            self._switches.may_begin.set()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(allow_moves)
            if self._past.has_unverified_pages:  # Nobody is left to check them.
                nursery.start_soon(self._forget_pages)
            async with trio.open_nursery() as visits:
                await slots.acquire()
                visits.start_soon(visit, self._inodes[ROOT_NUMBER])
            stall.cancel()
        if self.is_complete:
            self._past.ledger.inherited.clear()
        await self._end_overlong_leases(tops)

    @property
    def is_complete(self) -> bool:
        return not any(node.is_awaited or type(node.entry) is Unbound for node in self._inodes)

    async def _end_overlong_leases(self, tops: list[Node]) -> None:
        """A mount that is no longer offline has to see its names used, to follow their origins."""
        leased = {
            top
            for top in tops
            if isinstance(top.entry, MovingDirectory)
            and any(each.has_overlong_leases for each in top.entry.chain())
        }
        if leased:
            names = [(n.parent.number, n.name) for n in self._inodes if n.parent in leased]
            await self._forget(names, gently=True)

    async def _forget_pages(self) -> None:
        try:
            await self._channel.forget_pages([node.number for node in self._inodes])
        except CasError as error:
            log.error("%s", error)

    async def _forget(self, names: list[tuple[int, bytes]], *, gently: bool = False) -> None:
        try:
            await self._channel.forget_names(names, gently=gently)
        except CasError as error:
            log.error("%s", error)

    async def _enter(self, node: Node) -> None:
        """Binds the inodes in a directory that is bound, if they are in what it now stands for."""
        while node.is_awaited:
            shown = directory_of(node)
            if isinstance(shown, MovingDirectory):
                shown = await shown.resume() or await shown.for_lookup()
            if not await self._switches.is_ready(node, shown):
                continue
            children = self._children.get(node, [])
            listing = await self._listings.of(node, shown) if children else Listing(())
            entries = [listing.get(child.name) for child in children]
            for index, child in enumerate(children):
                if entries[index] is None:
                    entries[index] = await _unlisted(node, shown, child.name)
            marks = await self._marks(node, shown, listing, children)
            await self._switches.wait_for(node)
            if node.stands_for(shown) or loaded_directory(node) is None:
                node.record = marks or node.record
                self._bind_all(node, children, entries)
                self._resume_listings(node, shown)

    async def _marks(
        self, node: Node, shown: Directory, listing: Listing, children: list[Node]
    ) -> Record | None:
        """Returns a record that agrees with the kernel's inodes, if the history's does not."""
        moved = {}
        for child in children:
            assert isinstance(child.entry, Unbound)
            row = child.entry.row
            if child.is_retired or row.kind == MOVING or not (row.mark or node.record):
                continue
            if (entry := listing.get(child.name)) is not None:
                mark = Mark(*row.mark) if row.mark else new_mark(row.check, row.mtime_ns)
                if (
                    now := Node(node, child.name, entry).own_mark()
                ).content == mark.content and now != mark:
                    moved[xxh3_64_intdigest(child.name, node.path_hash)] = mark
        if not moved:
            return None
        version = node.version(shown)
        return record_of(version)._replace(marks=await marks_of(version, listing) | moved)

    def _bind_all(self, node: Node, children: list[Node], entries: list[Entry | None]) -> None:
        strays, current = [], set()
        for child, entry in zip(children, entries, strict=True):
            assert isinstance(child.entry, Unbound)
            child.source_id = node.source_id
            path_hash = xxh3_64_intdigest(child.name, node.path_hash)
            if entry is not None and check_of(path_hash, entry) == child.entry.row.check:
                _take(child, entry)
                current.add(child.name)
            elif not child.is_retired:
                child.is_retired = True
                strays.append(child.name)
        self._children.pop(node, None)
        node.is_awaited, node.listed_files = False, node.listed_files or []
        # No switch would take these names back, as their inodes are not of the current revision.
        if names := [(node.number, name) for name in strays if name not in current]:
            self._nursery.start_soon(self._forget, names)

    def _resume_listings(self, node: Node, shown: Directory) -> None:
        for edition, check in self._past.listed.get(node.number, {}).items():
            is_shown = check == check_of(node.path_hash, shown)
            earlier = EarlierListing(check, partial(self._earlier.find, node, check))
            self._cursors.inherit(node, edition, shown if is_shown else earlier)


async def _unlisted(node: Node, shown: Directory, name: bytes) -> Entry | None:
    beside = node.entry.unlisted.get(name) if isinstance(node.entry, MovingDirectory) else None
    return await shown.find_unlisted(name) or beside


def _take(node: Node, entry: Entry) -> None:
    """Binds a node, which keeps the number and the times that it was shown with."""
    assert isinstance(node.entry, Unbound)
    row, node.entry, node.shown = node.entry.row, entry, entry
    if row.kind == FILE:
        node.is_in_kernel = True
    else:
        made = Node(node.parent, node.name, entry)
        node.path_hash, node.source_id = made.path_hash, made.source_id
    if row.mark:
        node.mark = Mark(*row.mark)
    elif row.kind != MOVING and entry.mtime_ns != row.mtime_ns:
        node.mark = new_mark(row.check, row.mtime_ns)
