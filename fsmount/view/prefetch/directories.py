"""Loads directories ahead of a reader that is walking the tree."""

import logging
from functools import partial

import trio

from cas.util.tasks import SharedTask, SharedTasks
from fsmount.view.listings import Listings, directory_of, loaded_directory
from fsmount.view.nodes import Node

log = logging.getLogger(__name__)

_LISTINGS_BEFORE_GUESSING = 3
_BUDGET_PER_LISTING = 1 << 20
_IDLE_SECONDS = 2.0


class DirectoryPrefetch:
    def __init__(self, listings: Listings, nursery: trio.Nursery, window: int) -> None:
        self._listings = listings
        self._largest_budget = window // 2
        self._loading: SharedTasks[None, None] = SharedTasks(nursery)
        self._last_listing = 0.0
        self._count = 0
        self._scope: Node | None = None
        self._preloaded: set[int] = set()

    def note_listing(self, node: Node) -> None:
        now = trio.current_time()
        if now - self._last_listing > _IDLE_SECONDS:
            self._count, self._scope = 0, None
            self._preloaded.clear()
        self._last_listing = now
        self._count += 1
        self._scope = node.common_ancestor(self._scope or node)
        if self._count >= _LISTINGS_BEFORE_GUESSING and not self._listings.is_at_hand(node):
            self.preload(node, self._scope, self._count * _BUDGET_PER_LISTING)

    def preload(self, missing: Node, scope: Node, budget: int) -> SharedTask[None]:
        """Load as much as possible between `scope` and `missing`, unless a load is under way."""
        # A tree beyond the budget leaves gaps, and each miss then goes one level further down.
        target = missing
        for node in missing.lineage():
            if node.number in self._preloaded:
                break
            target = node
            if node.number == scope.number or not directory_of(node).may_be_guessed:
                break
        return self._loading.join(None, partial(self._load, target, budget))

    async def _load(self, node: Node, budget: int) -> None:
        self._preloaded.add(node.number)
        try:
            if directory := loaded_directory(node):
                await directory.preload(min(budget, self._largest_budget))
        except Exception:
            log.exception("preloading %s failed", node.path)
