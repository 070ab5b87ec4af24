"""The tree beneath the edits. It holds still: a later revision is another `Lower`."""

from abc import abstractmethod
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import contextmanager, suppress
from hashlib import sha256

import trio
from cachetools import LRUCache

from cas.cache.blocks import BLOCK_BYTES
from cas.errors import CasError
from cas.sources.moving import MovingDirectory
from cas.tree import Deferred, Directory, Entry, File, Listing, Symlink
from fsmount.edits.errors import DAMAGE
from fsmount.edits.marks import LowerOrigin
from fsmount.fs.history.dating import Dating
from fsmount.view.listings import directory_of
from fsmount.view.nodes import Node
from fsmount.view.view import View


class Watched(Directory):
    """A directory that is told of each thread that passes through it, and may hold that up."""

    @abstractmethod
    async def note_use(self, caller: int) -> None: ...


class WithOwnEntries(Directory):
    """The top of a tree with entries that we add, which are found even if it cannot be listed."""

    own_entries: Mapping[bytes, Entry]


def fingerprint_of(node: Node | None) -> str:
    return sha256(node.entry.fingerprint).hexdigest()[:32] if node else ""


def is_directory(node: Node | None) -> bool:
    return node is not None and isinstance(node.entry, Directory)


def is_link(node: Node) -> bool:
    entry = node.shown
    return isinstance(entry, Symlink) or (isinstance(entry, Deferred) and entry.is_link)


def path_in_tree(node: Node) -> bytes:
    return b"/".join(reversed([each.name for each in node.lineage()]))


@contextmanager
def _fetching() -> Iterator[None]:
    """An OSError is taken for the upper directory's answer, and passed on to the caller."""
    try:
        yield
    except OSError as error:
        raise CasError(str(error)) from error


class Lower:
    """Finds and reads the nodes of one revision. Only one that is shown needs a history."""

    def __init__(self, view: View, root: Directory, history: Dating | None = None) -> None:
        self.view = view
        self.root = Node(None, b"", root)
        self._history = history
        self._directories: LRUCache[bytes, Node | None] = LRUCache(1024)
        self._tops: dict[int, Node] = {}  # Each stays with what it stood for when it was entered.
        self._undated: set[int] = set()  # The tops that could not be listed to tell their times.

    async def hold_still(self) -> None:
        """Call before the sources of a config move."""
        with suppress(*DAMAGE):  # Then it is the top of a single source.
            for name, entry in await self.listing(self.root):
                is_loaded = isinstance(entry, MovingDirectory) and entry.loaded
                if is_loaded and (top := await self.child(self.root, name)):
                    with suppress(*DAMAGE):
                        await self.enter(top)

    async def date(self, top: Node) -> None:
        """Finds its times. It tries only once, as the way to the user's files leads through it."""
        if top.path_hash not in self._undated:
            try:
                await self.enter(top)
            except CasError:
                self._undated.add(top.path_hash)

    async def enter(self, node: Node) -> Directory:
        while node.entered is None:
            shown = await directory_of(node).current()
            if self._history:
                await self._history.enter(node, shown)
            else:
                node.entered = shown
        return node.entered

    async def listing(self, node: Node) -> Listing:
        self._record_listing(node)
        with _fetching():
            return await self.view.listings.of(node, await self.enter(node))

    def _record_listing(self, node: Node) -> None:
        if self._history and self.view.recording is not None:
            self.view.recording.note_listing(node)

    async def child(self, node: Node | None, name: bytes) -> Node | None:
        if node is None or not isinstance(node.entry, Directory):
            return None
        if isinstance(node.entry, WithOwnEntries) and name in node.entry.own_entries:
            await self.date(node)
            return Node(node, name, node.entry.own_entries[name])
        self._record_listing(node)
        with _fetching():
            entry = await self.view.listings.entry(node, await self.enter(node), name)
        if entry:
            child = Node(node, name, entry)
            return self._tops.setdefault(child.path_hash, child) if child.is_top else child
        with _fetching():
            entry = await (await self.enter(node)).find_unlisted(name)
        if entry and self._history:
            return await self._history.date_unlisted(node, name, entry)
        return Node(node, name, entry) if entry else None

    async def at(self, path: bytes | None) -> Node | None:
        if not path:
            return None if path is None else self.root
        parent, _, name = path.rpartition(b"/")
        unknown = []
        while parent and parent not in self._directories:
            unknown.append(parent)
            parent = parent.rpartition(b"/")[0]
        node = self._directories[parent] if parent else self.root
        for each in reversed(unknown):
            node = self._directories[each] = await self.child(node, each.rpartition(b"/")[2])
        return await self.child(node, name)

    async def resolve(self, node: Node, caller: int = 0) -> File | Symlink | Directory:
        with _fetching():
            return await self.view.resolve(node)

    def is_cached(self, node: Node) -> bool:
        """Whether it is a small file whose content is at hand."""
        file = node.peek()
        is_small = isinstance(file, File) and file.size <= BLOCK_BYTES
        return is_small and isinstance(file, File) and self.view.cached_content(file) is not None

    async def chunks(self, node: Node, limit: int | None = None) -> AsyncIterator[bytes]:
        if limit == 0:
            return
        file = await self.resolve(node)
        assert isinstance(file, File)
        end = file.size if limit is None else min(limit, file.size)
        for offset in range(0, end, BLOCK_BYTES):
            await trio.lowlevel.checkpoint()
            with _fetching():
                chunk = await self.view.read(node, offset, min(BLOCK_BYTES, end - offset))
            yield chunk


async def origin_node(lower: Lower, origin: LowerOrigin, *, of_directory: bool) -> Node | None:
    """Returns the node that an origin names, or None if something else is there by now."""
    node = await lower.at(origin.path)
    is_other = origin.fingerprint not in ("", fingerprint_of(node))
    if is_other and node and isinstance(node.entry, Deferred):
        with suppress(CasError):  # A server names by its digest what git names by an id.
            file = Node(None, b"", await lower.resolve(node))
            is_other = origin.fingerprint != fingerprint_of(file)
    return None if is_other or is_directory(node) != of_directory else node
