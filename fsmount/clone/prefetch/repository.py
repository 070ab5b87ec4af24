"""Tells the rule of git's own misses in one repository, and which groups a miss belongs to.

git fetches in one request the blobs that a comparison or a checkout lacks, but takes those of the
cloned commit to be at hand. Other commands, such as `blame`, fetch one blob after another.
"""

import os
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import trio
from cachetools import LRUCache

from cas.errors import CasError
from cas.fetching.named_entry import NamedEntry
from cas.tree import Deferred, Entry
from cas.util.threads import run_blocking
from fsmount.clone.objects import Blobs, LooseObject
from fsmount.clone.prefetch.groups import Absent, BlobGroup, in_turn
from fsmount.clone.prefetch.packs import Packs, key_of
from fsmount.clone.prefetch.search import Search
from fsmount.clone.prefetch.versions import Version, Versions
from fsmount.edits.lower import Lower
from fsmount.view.nodes import Node
from fsmount.view.prefetch.budget import FACTOR
from fsmount.view.view import IDLE_SECONDS

_LOOKUPS_KEPT, _MISSES_KEPT = 256, 8
_LONGEST_MISS = 2.0  # A longer one is an outage, or git has looked without fetching.
_FEWEST_BLOBS = 3  # A smaller fetch is not worth a search for its paths.


class _Job:
    """What is known since git last paused."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self.active_at = trio.current_time()
        self.misses: deque[Version] = deque(maxlen=_MISSES_KEPT)
        self.unplaced: set[str] = set()  # What git has fetched since `compared` was made.
        self.of_path = self.nearby = self.of_commit = self.compared = BlobGroup()


class RepositoryPrefetch:
    """Serves one repository of a clone."""

    def __init__(
        self, path: str, blobs: Blobs, packs: Packs, versions: Versions, lower: Lower
    ) -> None:
        """`path` is that of its work tree in the mount."""
        self._top = os.fsencode(f"/{path}")
        self._blobs, self._packs, self._versions, self._lower = blobs, packs, versions, lower
        self._looked_up: LRUCache[str, float] = LRUCache(_LOOKUPS_KEPT)
        self._latest: _Job | None = None

    @property
    def _job(self) -> _Job:
        if self._latest is None or trio.current_time() - self._latest.active_at > IDLE_SECONDS:
            self._latest = _Job(Search(self._versions, self._blobs.commit.decode()))
            self._packs.forget()
        self._latest.active_at = trio.current_time()
        return self._latest

    async def note_lookup(self, object_id: str) -> None:
        """git has looked for an object that it lacks, either to fetch it or to write it."""
        if self._packs.have_changed and (seconds := await self._note_fetches()):
            # A miss is seen only once it is over, when git is about to ask for the next blob.
            with trio.move_on_after(FACTOR * seconds):
                await self._lower.view.wait_for_choice(self._absent(object_id))
        if self._packs.is_under_way(object_id):
            started = trio.current_time()
            await self._packs.wait_for(object_id)
            self._lower.view.note_wait(self._absent(object_id), trio.current_time() - started)
        self._looked_up[object_id] = time.time()

    async def _note_fetches(self) -> float:
        """Returns how long git has waited for the last of them."""
        seconds = 0.0
        for fetch in await self._packs.new_fetches(time.time() - IDLE_SECONDS):
            if len(fetch.ids) >= _FEWEST_BLOBS:
                self._job.unplaced |= fetch.ids
            if missed := min(fetch.ids & self._looked_up.keys(), default=None):
                seconds = min(max(0, fetch.ended_at - self._looked_up.pop(missed)), _LONGEST_MISS)
                self._job.search.note_wait(seconds)
                size = fetch.size // len(fetch.ids)
                self._lower.view.note_miss(self._absent(missed), seconds, size)
        return seconds

    def _absent(self, object_id: str) -> Node:
        return Node(None, object_id.encode(), Absent(self._packs, key_of(object_id)))

    async def places_of(self, node: Node) -> list[Node]:
        """Returns the nodes whose groups a miss of `node` pays for."""
        if isinstance(entry := node.entry, Deferred):
            # In whichever form a blob is shown, its key ends in its id.
            object_id = entry.key.hex()[-len(self._blobs.commit) :]
            with suppress(CasError):
                if isinstance(entry, Absent):
                    return await self._places_in_history(object_id)
                if places := await self._places_in_comparison(object_id):
                    return places
                if isinstance(entry, LooseObject):
                    file = await self._lower.at(self._top + self._blobs.paths[object_id])
                    return [file or node, *self._job.nearby.places_of(object_id)]
        return [node]

    async def _places_in_comparison(self, object_id: str) -> list[Node]:
        """The cloned commit's files are needed wherever git has just fetched another version."""
        if self._packs.have_changed:
            await self._note_fetches()
        job = self._job
        if job.unplaced and object_id not in job.compared.versions:
            ids, job.unplaced = job.unplaced, set()
            entries, versions = {}, []
            for path in await job.search.paths_of(ids):
                file = await self._lower.at(self._top + path)
                if file and isinstance(file.entry, NamedEntry):
                    own_id = file.entry.key.hex()[-len(object_id) :]
                    entries[own_id] = file.entry
                    versions.append(Version(own_id, path, ""))
            # They are of one type, as git will need them whatever they are.
            members = [(b"%06d.compared" % n, each) for n, each in enumerate(versions)]
            title = b"the files that git compares"
            job.compared = await run_blocking(BlobGroup, title, members, lambda v: entries[v.id])
        return job.compared.places_of(object_id)

    async def _places_in_history(self, object_id: str) -> list[Node]:
        job = self._job
        if not (version := await self._find(job, object_id)):
            return []
        is_same_path = bool(job.misses) and job.misses[-1].path == version.path
        job.misses.append(version)
        if is_same_path:
            if object_id not in job.of_path.versions:
                await self._follow_path(job, version)
            return job.of_path.places_of(object_id)
        is_elsewhere = len(job.misses) > 1 and object_id not in job.of_commit.versions
        if is_elsewhere and (commit := await job.search.commit_with(job.misses)):
            files = [(each.path, each) for each in await job.search.own_to(commit)]
            job.of_commit = await self._group(f"the files of {commit:.12}", files)
        return job.of_commit.places_of(object_id) + job.nearby.places_of(object_id)

    async def _find(self, job: _Job, object_id: str) -> Version | None:
        for group in (job.of_path, job.of_commit, job.nearby):
            if object_id in group.versions:
                return group.versions[object_id]
        if job.misses and job.misses[-1].id in job.of_path.versions:
            # That search may have been cut short, and to go on is quicker than to start again.
            await self._follow_path(job, next(reversed(job.of_path.versions.values())))
            if object_id in job.of_path.versions:
                return job.of_path.versions[object_id]
        if found := await job.search.around(object_id):
            job.nearby = await self._group("the changes of nearby commits", in_turn(found))
        return job.nearby.versions.get(object_id)

    async def _follow_path(self, job: _Job, version: Version) -> None:
        known = [each for each in job.nearby.versions.values() if each.path == version.path]
        found = in_turn([*known, *await job.search.earlier(version)])
        job.of_path = await self._group("the versions of a file", found)

    async def _group(self, title: str, members: Iterable[tuple[bytes, Version]]) -> BlobGroup:
        await self._blobs.by_start()
        members = list(members)
        others = {each.id for _, each in members} - self._blobs.paths.keys()
        self._packs.note_present(others - await self._versions.absent(others))
        return await run_blocking(partial(BlobGroup, title.encode(), members, self._entry_of))

    def _entry_of(self, version: Version) -> Entry:
        if version.id in self._blobs.paths:
            return NamedEntry(self._blobs.fetcher, key_of(version.id))
        return Absent(self._packs, key_of(version.id))
