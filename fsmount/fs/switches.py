"""Takes the inodes that the kernel holds from one revision of a source to the next.

When a directory's name is invalidated or leads to another inode, the kernel drops everything below
it that is not in use, pages and all. So a directory that changes keeps its inode, and the names
that differ are invalidated one by one. To make that atomic:

1. Answers come from the old revision, and may not be cached. The kernel forgets what will differ.
2. Requests wait, while the nodes are pointed at the new revision and dated.

Requests cannot wait during the first step, as the kernel then waits for them.
"""

from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

import trio

from cas.errors import CasError
from cas.sources.moving import MovingDirectory
from cas.tree import Directory, Entry, Listing
from cas.util.tasks import run_all
from fsmount.fs.cursors import Cursors
from fsmount.fs.handover.events import Unbound
from fsmount.fs.handover.journal import Journal
from fsmount.fs.history.dating import Dating
from fsmount.fs.history.versions import old_listing
from fsmount.fs.pages.channel import PageChannel
from fsmount.view.listings import Listings, directory_of, loaded_directory
from fsmount.view.nodes import InodeTable, Node

_LISTINGS_AT_ONCE = 16
_LISTING_SECONDS = 5.0  # A directory that takes longer is replaced, with all that is below it.
_NODES_PER_TURN = 1000


@dataclass
class _Switch:
    """A source's change to its next revision, while that is under way."""

    tops: list[Node] = field(default_factory=list)
    ended: trio.Event = field(default_factory=trio.Event)
    is_blocking: bool = False
    listed: dict[Node, tuple[Directory, Listing]] = field(default_factory=dict)  # What is to come.
    replaced: set[Node] = field(default_factory=set)
    deadline: float = 0.0  # For listings that need a request.
    # What the kernel has to forget: names, names that it only has to look up again, and attributes.
    names: dict[Node, set[bytes]] = field(default_factory=lambda: defaultdict(set))
    expiring: list[tuple[int, bytes]] = field(default_factory=list)
    changed: list[int] = field(default_factory=list)


class Switches:
    """The switches that are under way."""

    def __init__(
        self,
        inodes: InodeTable,
        listings: Listings,
        history: Dating,
        cursors: Cursors,
        channel: PageChannel,
        journal: Journal,
    ) -> None:
        self._journal = journal
        self.may_begin = trio.Event()  # Set once the inodes of an earlier daemon have been found.
        self._inodes = inodes
        self._listings = listings
        self._history = history
        self._cursors = cursors
        self._channel = channel
        self.under_way: dict[Node, _Switch] = {}  # By the tops that they concern.

    def concerning(self, node: Node) -> _Switch | None:
        return self.under_way.get(next(each for each in node.lineage() if each.is_top))

    async def wait_for(self, node: Node) -> None:
        while self.under_way and (switch := self.concerning(node)) and switch.is_blocking:
            await switch.ended.wait()

    async def is_ready(self, node: Node, shown: Directory) -> bool:
        """Prepares to answer about `node` from `shown`. False if that is out of date by then."""
        while True:
            await self.wait_for(node)
            if not node.stands_for(shown):
                return loaded_directory(node) is None  # Then it is a stand-in, which lists nothing.
            if node.entered is shown:
                return True
            self._follow(node)
            if node.entered is None:
                self._journal.note_entered(node)
            await self._history.enter(node, shown)

    def _follow(self, node: Node) -> None:
        if isinstance(node.entry, MovingDirectory):
            node.entry.follow(self.switching)

    @asynccontextmanager
    async def switching(
        self, moving: MovingDirectory, new: Directory, is_leased: bool
    ) -> AsyncIterator[None]:
        def is_concerned(node: Node) -> bool:
            return isinstance(node.entry, MovingDirectory) and node.entry.leads_to(moving)

        await self.may_begin.wait()
        switch = _Switch()
        try:
            for node in [node for node in self._inodes if is_concerned(node)]:
                await self._claim(switch, node)
            tops = [node for node in switch.tops if is_concerned(node)]
            await self._revoke(switch, tops, new, is_leased)
            yield
            switch.is_blocking = True
            await self._carry_over(switch, tops)
        finally:
            for node in switch.tops:
                del self.under_way[node]
            switch.ended.set()

    async def _claim(self, switch: _Switch, top: Node) -> None:
        while other := self.under_way.get(top):
            await other.ended.wait()
        self.under_way[top] = switch
        switch.tops.append(top)

    def _children(self) -> dict[int, list[Node]]:
        children = defaultdict(list)
        for node in self._inodes:
            if node.parent and not node.is_retired:
                children[node.parent.number].append(node)
        return children

    async def _list(self, switch: _Switch, node: Node, successor: Node) -> Listing | None:
        if node not in switch.listed:
            deadline = switch.deadline
            if self._listings.is_at_hand(successor) and directory_of(successor).may_be_guessed:
                deadline = trio.current_time() + _LISTING_SECONDS
            with trio.move_on_at(deadline), suppress(CasError):
                directory = await directory_of(successor).current()
                switch.listed[node] = directory, await self._listings.of(successor, directory)
        return switch.listed[node][1] if node in switch.listed else None

    async def _revoke(
        self, switch: _Switch, tops: list[Node], new: Directory, is_leased: bool
    ) -> None:
        children = self._children()
        level: list[tuple[Node, Node]] = []

        async def visit(node: Node, successor: Node) -> None:
            is_redeclared = node.is_top and node not in tops
            if is_redeclared:
                with trio.move_on_at(switch.deadline):
                    await self._claim(switch, node)
            held = children.get(node.number, [])
            is_busy = is_redeclared and node not in switch.tops
            is_unknown = node.is_awaited and not node.entered  # The kernel may have any name.
            if is_unknown and node in tops:
                switch.names[node].update(switch.listed[node][1].names, (n.name for n in held))
                switch.replaced.update(held)
            elif (
                is_busy
                or is_unknown
                or (node.entered and await self._list(switch, node, successor) is None)
            ):
                self._replace(switch, node)
            elif node.entered:
                level.extend(await self._compare(switch, node, successor, held))
                if is_redeclared:  # The leases on these are not the new source's.
                    switch.expiring += [(node.number, child.name) for child in held]

        for top in tops:
            directory = await new.current()
            switch.listed[top] = directory, await self._listings.of(top, directory)
            level.append((top, top.version(directory)))
        switch.deadline = trio.current_time() + _LISTING_SECONDS
        while level:
            jobs = [partial(visit, *each) for each in level]
            level.clear()
            await run_all(jobs, _LISTINGS_AT_ONCE)
        # A reader may be waiting in a top for this very switch, but only once its leases are over.
        await self._channel.forget_names(
            (node.number, name)
            for node, names in switch.names.items()
            if is_leased or node not in tops
            for name in names
        )
        await self._channel.forget_names(switch.expiring, gently=True)
        await self._channel.forget_attributes(switch.changed)

    def _replace(self, switch: _Switch, node: Node) -> None:
        assert node.parent
        switch.replaced.add(node)
        switch.names[self._inodes.get(node.parent.number)].add(node.name)

    async def _compare(
        self, switch: _Switch, node: Node, successor: Node, held: list[Node]
    ) -> list[tuple[Node, Node]]:
        """Notes what differs in `node`. Returns subdirectories to visit, with their successors."""
        listing = switch.listed[node][1]
        old = await old_listing(self._listings, node.version(node.entered))
        added = set(listing.names).difference(old.names if old else ())  # Absence is cached too.
        names, below = switch.names[node], []
        for count, child in enumerate(held, 1):
            if count % _NODES_PER_TURN == 0:
                await trio.lowlevel.checkpoint()
            entry = listing.get(child.name)
            if isinstance(child.entry, Unbound):  # It may be bound before it is carried over.
                switch.replaced.add(child)
                names.add(child.name)
                continue
            if entry is None and node.is_top and old is not None and not old.get(child.name):
                continue  # A name that no listing has is leased only briefly.
            if entry is None or not _may_become(child, entry):
                names.add(child.name)
                continue
            added.discard(child.name)
            if not _needs_visit(child, following := Node(successor, child.name, entry)):
                continue
            if self._channel.is_running:
                switch.changed.append(child.number)
                below.append((child, following))
            else:
                self._replace(switch, child)
        names |= added
        return below

    async def _carry_over(self, switch: _Switch, tops: list[Node]) -> None:
        children = self._children()
        switch.deadline = trio.current_time() + _LISTING_SECONDS
        pending = [(top, top.version(top.entered)) for top in tops if top.entered]
        changed, left = list(tops), []
        while pending:
            node, shown = pending.pop()
            node.entered = node.record = None
            if (listing := await self._list(switch, node, node)) is None:
                continue  # It was entered during the switch, so the kernel keeps nothing in it.
            version = node.version(switch.listed[node][0])
            await self._history.date(version, listing, shown)
            node.adopt(version)
            self._follow(node)
            for count, child in enumerate(children.get(node.number, ()), 1):
                if count % _NODES_PER_TURN == 0:
                    await trio.lowlevel.checkpoint()
                entry = listing.get(child.name)
                if entry is None or child in switch.replaced or not _may_become(child, entry):
                    child.is_retired = entry is not None or not child.is_top
                    left.append(child)
                    continue
                successor = Node(node, child.name, entry)
                if not isinstance(entry, Directory):
                    child.mark = child.own_mark()
                    child.become(successor)
                elif _needs_visit(child, successor) and (not child.is_top or child in switch.tops):
                    if child.entered:
                        pending.append((child, child.version(child.entered)))
                        self._cursors.keep_edition(child)
                    child.mark = successor.mark
                    child.become(successor)
                    changed.append(child)
        await self._history.recorder.write_ahead()
        self._journal.stage(changed, left)


def _may_become(node: Node, entry: Entry) -> bool:
    """Whether its inode can stand for `entry` too."""
    if isinstance(entry, Directory) and isinstance(node.entry, Directory):
        return isinstance(entry, MovingDirectory) == node.is_top
    return node.entry.fingerprint == entry.fingerprint


def _needs_visit(node: Node, successor: Node) -> bool:
    """Whether it is a directory with other entries, or with entries that are fetched otherwise."""
    old, new = node.entry, successor.entry
    if not isinstance(old, Directory) or not isinstance(new, Directory):
        return False
    if node.is_top:
        return old.identity != new.identity
    is_same = old.fingerprint == new.fingerprint and old.settings == new.settings
    return not is_same or node.source_id != successor.source_id
