"""Fails a request in which one daemon after another has died.

The kernel sends it to each new daemon at once, so only a daemon's first moments are watched.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import trio

from cas.errors import CasError
from fsmount.fs.handover.inheritance import Request
from fsmount.fs.handover.journal import Journal

_MOST_DEATHS = 3  # Beside the first, which nobody watched.
# Also for how long it fails, as the kernel repeats a failed read under another id.
WATCHED_SECONDS = 3.0


class Suspects:
    """Has the journal name each request that is under way."""

    def __init__(self, journal: Journal, inherited: dict[Request, int]) -> None:
        self._journal = journal
        self._deaths = {request: deaths for request, deaths in inherited.items() if deaths}
        self._fatal = {_subject(r) for r, deaths in inherited.items() if deaths >= _MOST_DEATHS}
        self._under_way: set[Request] = set()
        self._is_watching = True

    async def run(self) -> None:
        await trio.sleep(WATCHED_SECONDS)
        self._is_watching = False
        for request in self._deaths.keys() - self._under_way:
            self._journal.note_suspect(request, 0)

    @contextmanager
    def watching(self, request: Request) -> Iterator[None]:
        if self._is_watching and _subject(request) in self._fatal:
            raise CasError(f"{_MOST_DEATHS + 1} daemons in a row have died while they did that")
        if not self._is_watching or request in self._under_way:
            yield
            return
        self._under_way.add(request)
        self._journal.note_suspect(request, self._deaths.pop(request, 0) + 1)
        try:
            yield
        finally:
            self._under_way.remove(request)
            self._journal.note_suspect(request, 0)


def _subject(request: Request) -> Request:
    """Leaves an offset out, as the kernel may ask for a part of the same range next."""
    return request if isinstance(request[-1], bytes) else request[:2]
