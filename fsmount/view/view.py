"""A tree as a reader sees it, with or without FUSE. Reading through it drives the prefetching."""

from collections.abc import Awaitable, Callable, Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import trio

from cas.digest import Digest
from cas.fetching.context import FetchContext
from cas.fetching.demand import NOBODY, current_demand
from cas.fetching.reading import CachedBlocks
from cas.sources.moving import MovingDirectory
from cas.tree import Deferred, Directory, Entry, Extent, Extents, File, Listing, Prefetcher, Symlink
from fsmount.view.listings import Listings, directory_of
from fsmount.view.nodes import Node
from fsmount.view.prefetch.directories import DirectoryPrefetch
from fsmount.view.prefetch.extents import ExtentPrefetch
from fsmount.view.prefetch.prices import Prices
from fsmount.view.prefetch.rule import Rule
from fsmount.view.prefetch.survey import Places, Survey, own_place
from fsmount.view.scans import ScanDetector

if TYPE_CHECKING:
    from fsmount.view.profiles.recording import Recording

T = TypeVar("T")

_FILES = File, Deferred
_LARGEST_WINDOW = 512 << 20
_LARGEST_READ_AHEAD = 128 << 20  # Two Keep blocks.
IDLE_SECONDS = 30.0
_MOST_ENTRIES_SURVEYED = 300_000  # Then the job starts anew, which bounds our memory.
_SIZES_WAIT_SECONDS = 2.0


class _Job:
    """What is known of the readers of one source since they last paused, and the guesses for them.

    Each source has its own, so that waiting for a dead origin stops no guesses for another.
    """

    def __init__(self, listings: Listings, context: FetchContext, places_of: Places) -> None:
        # What is fetched ahead must still be in the cache when the reader gets there.
        window = min(context.cache.size // 4, _LARGEST_WINDOW)
        read_ahead = min(window, _LARGEST_READ_AHEAD)
        prices = Prices()
        self.directories = DirectoryPrefetch(listings, prices, context.nursery, read_ahead // 2)
        self.scans = ScanDetector()
        self.survey = Survey(listings, self.directories, places_of)
        self.rule = Rule(self.survey, self.scans, prices, window)
        self.extents = ExtentPrefetch(read_ahead)
        self.active_at = trio.current_time()
        self.scope = trio.CancelScope()
        if context.prefetches and not context.offline:
            context.nursery.start_soon(self._run)

    async def _run(self) -> None:
        current_demand.set(NOBODY)  # It outlives the call that happened to start it.
        with self.scope:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.rule.run)
                nursery.start_soon(self.extents.run)


class View:
    """Finds, lists and reads nodes, and tells the prefetchers what the reader does."""

    def __init__(self, root: Directory, context: FetchContext, place: bytes = b"") -> None:
        """`place` is where `root` is in the mount, and starts each path."""
        self.root = Node(None, place, root)
        self._context = context
        self._blocks = CachedBlocks(context)
        self._listings = Listings(context.nursery)
        self.is_following_profile = False  # A profile knows better than any guess.
        self.recording: Recording | None = None
        self.places_of: Places = own_place
        self._jobs: dict[int, _Job] = {}

    @property
    def listings(self) -> Listings:
        return self._listings

    def forget_listings(self) -> None:
        self._listings.clear()

    def close(self, source_id: int | None = None) -> None:
        """Stop guessing, for one source or for all. Needed only if the context lives on."""
        for each in list(self._jobs) if source_id is None else [source_id]:
            if job := self._jobs.pop(each, None):
                job.scope.cancel()

    def _job(self, node: Node) -> _Job:
        job, now = self._jobs.get(node.source_id), trio.current_time()
        if (
            job is None
            or now - job.active_at > IDLE_SECONDS
            or job.survey.entries > _MOST_ENTRIES_SURVEYED
        ):
            self.close(node.source_id)
            job = self._jobs[node.source_id] = _Job(self._listings, self._context, self._places)
        job.active_at = now
        return job

    async def _places(self, file: Node) -> list[Node]:
        return await self.places_of(file)  # Which may be set after a job has begun.

    @property
    def _guesses(self) -> bool:
        return self._context.prefetches and not self.is_following_profile

    async def find(self, node: Node, name: bytes) -> tuple[Entry | None, Directory, bool]:
        """The entry, the immutable directory that gave the answer, and whether it lists it."""
        directory = await directory_of(node).for_lookup()
        if self.recording is not None:
            self.recording.note_listing(node)
        if self._guesses and not self._listings.is_at_hand(node):
            self._job(node).directories.note_visit(node, is_listing=False)
        if entry := await self._listings.entry(node, directory, name):
            return entry, directory, True
        beside = node.entry.unlisted.get(name) if isinstance(node.entry, MovingDirectory) else None
        return await directory.find_unlisted(name) or beside, directory, False

    async def list(
        self, node: Node, *, is_resumed: bool = False, begun: Directory | None = None
    ) -> tuple[Listing, Directory]:
        """For a reader that wants to see every name."""
        directory = begun or await directory_of(node).current()
        if is_resumed:
            return await self._listings.of(node, directory), directory
        if self.recording is not None:
            self.recording.note_listing(node)
        node.listed_files = node.listed_files or []
        job = self._job(node)
        if self._guesses:
            job.directories.note_visit(node, is_listing=True)
        listing = await self._listings.of(node, directory)
        job.scans.note_listing(node, listing)
        if job.rule.budget.under_way and job.scans.scanned_files:
            await self._wait_for_sizes(node, listing, job.rule)
        return listing, directory

    async def _wait_for_sizes(self, node: Node, listing: Listing, rule: Rule) -> None:
        """Waits for the files that are on their way to a scan, as the listing needs their sizes.

        The kernel would otherwise ask about each of them again.
        """
        started, budget, last = trio.current_time(), rule.budget, None
        with trio.move_on_after(_SIZES_WAIT_SECONDS):
            for name, entry in listing:
                # Resolving it would fetch it after all, if the guess were broken off.
                while isinstance(entry, Deferred) and entry.size is None:
                    if entry.key not in budget.under_way or entry.peek():
                        break
                    last = name, entry
                    await budget.request_ended.wait()
        if last:
            demand = current_demand.get()
            demand.has_waited = demand.is_guess = True
            rule.note_wait(Node(node, *last), trio.current_time() - started)

    def scanned_files(self, node: Node) -> int:
        """How many files have been read lately; 0 unless that looks like a scan."""
        if self.recording is not None:  # The read of a file that was stored ahead is never seen.
            return 0
        return self._job(node).scans.scanned_files

    def cached_content(self, file: File) -> bytes | None:
        """Of a file of at most one block."""
        if isinstance(content := file.content, Digest):
            return self._blocks.peek_whole(content)
        pieces = [self._blocks.peek(*extent) for extent in file.extents(0, file.size)]
        return None if None in pieces else b"".join(filter(None, pieces))

    def note_stored(self, siblings: Sequence[Node]) -> None:
        """The kernel has these files now, so we will not see them being read."""
        entries = (node.entry for node in siblings)
        keys = [
            entry.content if isinstance(entry, File) else entry.key
            for entry in entries
            if isinstance(entry, _FILES)
        ]
        self._job(siblings[0]).rule.note_uses(keys)
        for key in keys:
            self._context.guesses.note_read(key)

    async def resolve(self, node: Node) -> File | Symlink | Directory:
        """Returns all about an entry. A deferred one has to be fetched."""
        if self.recording is not None:
            self.recording.note_stat(node)
        if not isinstance(entry := node.peek(), Deferred):
            return entry

        async def resolve() -> File | Symlink:
            node.shown = resolved = await entry.resolve()
            return resolved

        return await self._timed(node, entry.fetcher, entry.key, resolve)

    async def read(self, node: Node, offset: int, length: int) -> bytes:
        file = node.shown if isinstance(node.shown, File) else await self.resolve(node)
        assert isinstance(file, File)
        if self.recording is not None:
            self.recording.note_read(node, file, offset, length)
        if not (extents := file.extents(offset, offset + length)):
            return b""
        job, entry = self._job(node), node.entry
        job.scans.note_read(node)
        if isinstance(file.content, Extents):
            job.extents.note_read(node, file, offset, length)
        read = partial(_read, file, extents)
        if offset:  # Only the start of a file can be guessed from its neighbours.
            return await read()
        if isinstance(entry, Deferred):
            return await self._timed(node, entry.fetcher, entry.key, read)
        return await self._timed(node, file.blobs, extents[0].blob, read)

    def note_miss(self, node: Node, seconds: float, size: int) -> None:
        """A reader has fetched a file by its own means, which a guess could have done for it."""
        if self._guesses:
            self._job(node).rule.note_miss(node, seconds, size, is_charged=False)

    async def wait_for_choice(self, node: Node) -> None:
        """Holds such a reader up until the guesses for its last miss have left."""
        await self._job(node).rule.wait_for_choice()

    def note_wait(self, node: Node, seconds: float) -> None:
        """Such a reader has waited for a guess."""
        assert isinstance(node.entry, Deferred)
        rule = self._job(node).rule
        rule.note_uses([node.entry.key])
        rule.note_wait(node, seconds)

    async def _timed(
        self, node: Node, fetcher: Prefetcher[Any], key: Hashable, get: Callable[[], Awaitable[T]]
    ) -> T:
        """Calls `get`, which needs the blob `key`, and tells the rule how long that took."""
        job = self._job(node)
        is_guessed = key in job.rule.budget
        is_awaited, is_missed = key in job.rule.budget.under_way, not fetcher.is_local(key)
        if not is_guessed and not (is_missed and self._guesses):
            return await get()
        is_missed, started = is_missed and not is_awaited, trio.current_time()
        if is_guessed and is_missed:  # It has failed, or has been evicted.
            job.rule.budget.give_up(key)
        has_size = not isinstance(node.entry, Deferred) or node.entry.size is not None
        is_charged = is_missed and job.rule.expect_miss(node, has_size=has_size)
        result = await get()
        job.active_at = now = trio.current_time()
        job.rule.note_uses([key])
        if is_awaited:
            job.rule.note_wait(node, now - started)
        elif is_missed:
            job.rule.note_miss(node, now - started, _size_fetched(node, key), is_charged=is_charged)
        return result


async def _read(file: File, extents: Sequence[Extent]) -> bytes:
    return b"".join([await file.blobs.read(*extent) for extent in extents])


def _size_fetched(node: Node, key: Hashable) -> int:
    """Returns the size of the blob `key`, or 0 if that only points at the file's content."""
    if isinstance(key, Digest):
        return key.size
    reader: object = node.shown.blobs if isinstance(node.shown, File) else None
    return node.shown.size if isinstance(node.shown, File) and reader is node.entry else 0
