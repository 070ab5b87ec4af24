"""The cloned commit's blobs, as a directory of loose objects that git uses as an alternate.

Before it writes a tree, git checks that it has every blob of the index, and would fetch them all.
It checks with `lstat` and reads with `open`. So each object here is a symlink, which costs nothing,
to a file that is fetched only when it is opened.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import partial

from cas.fetching.fetcher import Fetcher
from cas.fetching.named_entry import NamedEntry
from cas.sources.git.commits import Commit
from cas.sources.git.objects import BLOB
from cas.sources.git.source import GitSource
from cas.tree import Directory, Entry, Listing, Symlink
from cas.util.tasks import SharedTasks
from cas.util.threads import run_blocking
from fsmount.clone.derived import LooseObjects
from fsmount.clone.listing import items_of

_CONTENT = b"content"
_LONGEST_STEP = 8  # Files that a reader may pass over, and still be reading one after another.
_SHORTEST_SCAN = 4
_MOST_AHEAD = 1024


class _Sealed(Directory):
    """git renews the time of an object that it would otherwise write. Refused, it writes it."""

    may_be_guessed = False
    is_read_only = True

    def __init__(self, name: bytes) -> None:
        self._name = name

    @property
    def identity(self) -> bytes:
        return b"objects " + self._name

    async def list(self) -> Listing:
        return Listing(())


class Blobs:
    """The ids of a commit's blobs, which are listed when they are first needed."""

    def __init__(self, source: GitSource, commit: Commit) -> None:
        context = source.context
        self.commit = commit.id.encode()
        checkout = source.checkout(commit)
        self._items = partial(items_of, checkout.trees, commit.tree)
        self._blobs = checkout.blobs
        self._loose = Fetcher(LooseObjects(source.transport.name, self._blobs, context), context)
        self._nursery = context.nursery
        self._prefetches = context.prefetches
        self._listing: SharedTasks[None, None] = SharedTasks(context.nursery)
        self._ids: list[str] = []
        self._positions: dict[str, int] = {}
        self._by_start: dict[str, list[str]] | None = None
        self._compared: set[str] = set()
        self._last = self._scanned = self._ahead = 0

    async def by_start(self) -> dict[str, list[str]]:
        if self._by_start is None:
            await self._listing.join(None, self._list).wait()
        return self._by_start or {}

    async def _list(self) -> None:
        def arrange() -> dict[str, list[str]]:
            self._ids = list(dict.fromkeys(item.id for item in items if item.is_blob))
            by_start = defaultdict(list)
            for position, each in enumerate(self._ids):
                self._positions[each] = position
                by_start[each[:2]].append(each)
            return dict(by_start)

        items = await self._items()
        self._by_start = await run_blocking(arrange)

    async def loose(self, object_id: str) -> Entry | None:
        await self.by_start()
        if (position := self._positions.get(object_id)) is None:
            return None
        if self._prefetches and object_id not in self._compared:
            self._read_ahead(position)
        return NamedEntry(self._loose, LooseObjects.prefix + bytes.fromhex(object_id), 0o444)

    async def expect(self, ids: list[str]) -> None:
        """git is about to read these, so that reading them is no sign of a scan."""
        self._compared = set(ids)
        await self._prefetch(ids)

    async def _prefetch(self, ids: Iterable[str]) -> None:
        """Those of them that the commit has."""
        await self.by_start()
        own = (each for each in dict.fromkeys(ids) if each in self._positions)
        await self._blobs.prefetch([BLOB + bytes.fromhex(each) for each in own])

    def _read_ahead(self, position: int) -> None:
        """For `git archive` and the like, which read one blob after another in the tree's order."""
        is_next = 0 <= position - self._last <= _LONGEST_STEP
        self._scanned, self._ahead = (self._scanned + 1, self._ahead) if is_next else (0, 0)
        self._last, window = position, min(2 * self._scanned, _MOST_AHEAD)
        if self._scanned >= _SHORTEST_SCAN and self._ahead < position + window // 2:
            coming = self._ids[max(position, self._ahead) : position + window]
            self._ahead = position + window
            self._nursery.start_soon(self._prefetch, coming)


class Alternate(_Sealed):
    """A directory for each first byte of an id, and one for the content.

    git opens them by their names. They are not listed, so that a copy of `.git` fetches nothing.
    """

    def __init__(self, blobs: Blobs) -> None:
        super().__init__(blobs.commit)
        self._blobs = blobs

    async def find_unlisted(self, name: bytes) -> Entry | None:
        if re.fullmatch(rb"[0-9a-f]{2}", name):
            return _Links(self._blobs, name.decode())
        return _Content(self._blobs) if name == _CONTENT else None


class _Links(_Sealed):
    def __init__(self, blobs: Blobs, start: str) -> None:
        super().__init__(blobs.commit + start.encode())
        self._blobs = blobs
        self._start = start

    async def list(self) -> Listing:
        ids = map(str.encode, (await self._blobs.by_start()).get(self._start, ()))
        return Listing((each[2:], Symlink(b"../%b/%b" % (_CONTENT, each))) for each in ids)


class _Content(_Sealed):
    def __init__(self, blobs: Blobs) -> None:
        super().__init__(blobs.commit + _CONTENT)
        self._blobs = blobs

    async def find_unlisted(self, name: bytes) -> Entry | None:
        return await self._blobs.loose(name.decode(errors="replace"))
