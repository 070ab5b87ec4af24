"""Finds an entry in the revisions that an earlier daemon showed at its path."""

import marshal
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import aclosing

from cachetools import LRUCache
from xxhash import xxh3_64_intdigest

from cas.errors import CasError
from cas.fetching.notes import Notes
from cas.sources.moving import MovingDirectory
from cas.tree import Directory, Entry, Listing
from fsmount.fs.handover.events import Earlier, check_of
from fsmount.view.listings import Listings
from fsmount.view.nodes import Node

_REVISIONS_KEPT_OPEN = 16


class GoneError(CasError):
    """No revision that is still known has what the kernel holds."""


class EarlierListing(Directory):
    """Stands for the directory in which a listing began, before a refresh and a restart."""

    def __init__(self, check: int, find: Callable[[], Awaitable[Node]]) -> None:
        self._check = check
        self._find = find

    @property
    def identity(self) -> bytes:
        return b"earlier %d" % self._check

    async def list(self) -> Listing:
        directory = (await self._find()).entry
        assert isinstance(directory, Directory)
        return await directory.list()


class EarlierRevisions:
    """Opens each of them only when it is needed, the latest first."""

    def __init__(self, earlier: Sequence[Earlier], listings: Listings) -> None:
        self._earlier = earlier
        self._listings = listings
        self._open: LRUCache[tuple[bytes, bytes], Directory] = LRUCache(_REVISIONS_KEPT_OPEN)

    async def find(self, node: Node, check: int) -> Node:
        """Returns a node at the same path whose entry has this check."""
        *below, root = node.lineage()
        failures: list[CasError] = []
        names = [each.name for each in reversed(below)]
        if found := await self._search(root, names, check, failures):
            return found
        raise failures[0] if failures else GoneError("its revision was lost in a restart")

    async def _search(
        self, node: Node, names: Sequence[bytes], check: int, failures: list[CasError]
    ) -> Node | None:
        for depth in range(len(names) + 1):
            if depth == len(names) and check_of(_path_hash(node), node.entry) == check:
                return node
            if isinstance(node.entry, MovingDirectory):
                async with aclosing(self._versions(node.entry, failures)) as versions:
                    async for version in versions:
                        start = node.version(version)
                        if found := await self._search(start, names[depth:], check, failures):
                            return found
                return None
            if (
                depth == len(names)
                or (entry := await self._in(node, names[depth], failures)) is None
            ):
                return None
            node = Node(node, names[depth], entry)
        return None

    async def _in(self, node: Node, name: bytes, failures: list[CasError]) -> Entry | None:
        if not isinstance(directory := node.entry, Directory):
            return None
        try:
            entry = await self._listings.entry(node, directory, name)
            return entry or await directory.find_unlisted(name)
        except CasError as error:
            failures.append(error)
            return None

    async def _versions(
        self, moving: MovingDirectory, failures: list[CasError]
    ) -> AsyncGenerator[Directory, None]:
        try:
            yield await moving.resume() or await moving.for_lookup()
        except CasError as error:
            failures.append(error)
        for each in moving.chain():
            for place, answers, _ in reversed(list(self._earlier)):
                if place == each.identity:
                    try:
                        if (directory := self._open.get((place, answers))) is None:
                            directory = await each.replay(Notes(marshal.loads(answers)))
                            self._open[place, answers] = directory
                    except CasError as error:
                        failures.append(error)
                    else:
                        yield directory


def _path_hash(node: Node) -> int:
    return node.path_hash or (
        xxh3_64_intdigest(node.name, node.parent.path_hash) if node.parent else 0
    )
