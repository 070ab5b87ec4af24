"""Finds where in the history the blobs are that git has fetched, for as long as it has waited."""

from collections import Counter, deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress

import trio

from cas.errors import CasError
from fsmount.clone.prefetch.versions import Version, Versions
from fsmount.view.prefetch.budget import FACTOR

_FIRST_SECONDS = 2.0
_NEWER, _OLDER = 2048, 4096  # Versions on each side of one that was looked for.
_MOST_VERSIONS = 200_000


class Search:
    """Each answer has what was found in the time that was left, and so may be short or empty."""

    def __init__(self, versions: Versions, cloned: str) -> None:
        self._versions, self._cloned = versions, cloned
        self._seconds_left = _FIRST_SECONDS
        self._seconds_needed = 0.0

    def note_wait(self, seconds: float) -> None:
        self._seconds_left += FACTOR * seconds

    @contextmanager
    def _paid(self, share: float = 1.0) -> Iterator[trio.CancelScope]:
        started = trio.current_time()
        try:
            with trio.move_on_after(share * self._seconds_left) as scope, suppress(CasError):
                yield scope
        finally:
            self._seconds_left = max(0, self._seconds_left - (trio.current_time() - started))

    async def around(self, object_id: str) -> list[Version]:
        """Returns the versions in the commits before and after the latest that has changed it."""
        newer: deque[Version] = deque(maxlen=_NEWER)
        older: list[Version] = []

        def take(versions: list[Version]) -> bool:
            for each in versions:
                (older if older or each.id == object_id else newer).append(each)
            return len(older) >= _OLDER

        # It starts from the top each time, so another try has to get twice as far.
        if (seconds := self._seconds_left) >= self._seconds_needed:
            with self._paid(0.75) as scope:
                await self._versions.since_the_start(await self._versions.tips(), take)
            if scope.cancelled_caught and not older:
                self._seconds_needed = 2 * seconds
        return [*newer, *older] if older else []

    async def earlier(self, version: Version) -> list[Version]:
        """Returns the versions of its path, from it back."""
        found = [version]

        def take(versions: list[Version]) -> bool:
            found.extend(versions)
            return len(found) >= _OLDER

        with self._paid(0.75):
            await self._versions.since_the_start([version.commit], take, version.path)
        return found

    async def commit_with(self, versions: Sequence[Version]) -> str | None:
        """Returns a commit that has the last and the most of these, by preference a ref's."""
        ids, votes = {each.id for each in versions}, Counter[str]()
        commits: list[str] = []

        def take(found: list[Version]) -> None:
            votes.update(each.commit for each in found if each.id in ids)
            commits.extend(each.commit for each in found if each.id == versions[-1].id)

        with self._paid(0.5):
            tried = dict.fromkeys([*await self._versions.tips(), *(v.commit for v in versions)])
            await self._versions.differing(tried, self._cloned, take, *{v.path for v in versions})
        best = max(commits, key=votes.__getitem__, default=None)
        return best if best and votes[best] > 1 else None

    async def own_to(self, commit: str) -> list[Version]:
        """Returns the files of a commit that the cloned commit does not have."""
        found: list[Version] = []

        def take(versions: list[Version]) -> bool:
            found.extend(each for each in versions if each.commit == commit)
            return len(found) >= _MOST_VERSIONS

        with self._paid():
            await self._versions.differing([commit], self._cloned, take)
        return found

    async def paths_of(self, ids: Collection[str]) -> list[bytes]:
        left, paths, tip = set(ids), set[bytes](), list[str]()

        def take(versions: list[Version]) -> bool:
            found = [each for each in versions if each.id in ids]
            paths.update(each.path for each in found)
            left.difference_update(each.id for each in found)
            return not left

        def take_tip(versions: list[Version]) -> bool:
            tip.extend(each.commit for each in versions if each.id in ids)
            return bool(tip)

        with self._paid():
            tips = await self._versions.tips()
            # A tag or a branch may be far down, and one comparison saves the way there.
            with trio.move_on_after(self._seconds_left / 3):
                await self._versions.changed_by(tips, take_tip)
            if tip:
                await self._versions.differing(tip[:1], self._cloned, take)
            if left:
                await self._versions.since_the_start(tips, take)
        return sorted(paths)
