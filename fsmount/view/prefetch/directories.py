"""Loads listings ahead, where a source tells them only one directory at a time."""

import logging
from functools import partial

import trio

from cas.util.tasks import SharedTask, SharedTasks
from fsmount.view.listings import Listings, directory_of, loaded_directory
from fsmount.view.nodes import Node
from fsmount.view.prefetch.budget import FACTOR
from fsmount.view.prefetch.prices import Prices

log = logging.getLogger(__name__)

_FREE_VISITS = 3


class DirectoryPrefetch:
    """Each directory that a reader visits would cost it a round trip, which pays for listings.

    What listings there are is known only once they are loaded, so they are loaded up to a budget,
    below the nearest directory that has all the visits in it.
    """

    def __init__(
        self, listings: Listings, prices: Prices, nursery: trio.Nursery, most: int
    ) -> None:
        self._listings, self._prices, self._most_bytes = listings, prices, most
        self._loading: SharedTasks[None, None] = SharedTasks(nursery)
        self._visits = 0
        self._last: Node | None = None
        self._scope: Node | None = None
        self._preloaded: set[int] = set()

    def note_visit(self, node: Node, *, is_listing: bool) -> None:
        """Looking up one path counts as one visit, however deep it is."""
        if is_listing or self._last is None or node.parent is not self._last:
            self._visits += 1
        self._last = node
        self._scope = node.common_ancestor(self._scope or node)
        if self._visits + is_listing > _FREE_VISITS and not self._listings.is_at_hand(node):
            self._preload(node, self._scope)

    async def load_for_guesses(self, node: Node) -> None:
        await self._preload(node, node.common_ancestor(self._scope or node)).wait()

    def _preload(self, missing: Node, scope: Node) -> SharedTask[None]:
        """Loads as much as possible between `scope` and `missing`, unless a load is under way."""
        # A tree beyond the budget leaves gaps, and each miss then goes one level further down.
        target = missing
        for node in missing.lineage():
            if node.number in self._preloaded:
                break
            target = node
            if node.number == scope.number or not directory_of(node).may_be_guessed:
                break
        return self._loading.join(None, partial(self._load, target))

    async def _load(self, node: Node) -> None:
        self._preloaded.add(node.number)
        seconds = FACTOR * max(self._visits, _FREE_VISITS) * self._prices.round_trip
        try:
            if directory := loaded_directory(node):
                await directory.preload(min(int(seconds / self._prices.byte), self._most_bytes))
        except Exception:
            log.exception("preloading %s failed", node.path)
