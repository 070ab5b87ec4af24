"""Lists directories in the background, to learn what their groups lack."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from cas.errors import CasError
from cas.tree import Listing
from fsmount.view.listings import Listings, directory_of, loaded_directory
from fsmount.view.nodes import Node
from fsmount.view.prefetch.directories import DirectoryPrefetch
from fsmount.view.prefetch.groups import Group

_ENTRIES_PER_TURN = 256
_REST_SECONDS = 0.001  # After each turn, or the threads that fetch for readers would starve.
_NOTHING = Listing(())

# Returns the nodes whose groups a file is in. They may be in directories that no reader sees.
Places = Callable[[Node], Awaitable[list[Node]]]


async def own_place(file: Node) -> list[Node]:
    return [file]


class Survey:
    """Holds the groups of one source, and fills them in a turn at a time."""

    def __init__(
        self, listings: Listings, directories: DirectoryPrefetch, places_of: Places
    ) -> None:
        self.places_of = places_of
        self.entries = 0  # How many have been looked at.
        self._listings, self._directories = listings, directories
        self._tops: dict[tuple[int, bytes], Group] = {}

    async def run_of(self, file: Node) -> Group | None:
        """Returns the smallest group of a file. No group reaches out of a source or submodule."""
        directories: list[Node] = []
        for directory in file.parent.lineage() if file.parent else ():
            directories.append(directory)
            if not directory_of(directory).may_be_guessed:
                break
        if not directories or (loaded := loaded_directory(top := directories.pop())) is None:
            return None
        if (key := (top.path_hash, loaded.identity)) not in self._tops:
            self._tops[key] = Group(None, None, top.version(loaded), None)
        group = self._tops[key]
        for directory in reversed(directories):
            group = group.subdirectory(directory)
        listing = await self._listing_of(group)
        return group.run_at(listing, file.name) if listing else None

    async def take_turn(self, pending: list[Group], patience: float) -> None:
        """Takes groups from the end of `pending`, and puts their unsurveyed parts there.

        It waits at most `patience` seconds for a listing that has to be fetched.
        """
        enough = self.entries + _ENTRIES_PER_TURN
        while pending and self.entries < enough:
            if not (group := pending[-1]).is_surveyed:
                if not self._listings.is_at_hand(group.node):
                    with trio.move_on_after(patience) as waiting:
                        await self._directories.load_for_guesses(group.node)
                    if waiting.cancelled_caught:
                        return
                self.entries += await group.survey(await self._listing_of(group))
            pending[-1:] = (each for each in group.parts.values() if each.unsurveyed)
        await trio.sleep(_REST_SECONDS)

    async def _listing_of(self, group: Group) -> Listing:
        with suppress(CasError):  # A reader that gets there will be told.
            listing = await self._listings.of(group.node, directory_of(group.node))
            return listing if listing.may_be_swept else _NOTHING
        return _NOTHING
