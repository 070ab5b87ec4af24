"""For how long the kernel may believe a name, and taking that back when a source moves."""

from functools import partial

from cas.sources.moving import MovingDirectory
from cas.tree import Directory
from fsmount.fs.pages.channel import PageChannel
from fsmount.view.nodes import Node

FOREVER = 365 * 24 * 3600.0  # An inode never changes, so the kernel may keep what it learns.


class Leases:
    """Gives each name the time for which the kernel may cache it."""

    def __init__(self, channel: PageChannel) -> None:
        self._channel = channel

    def on_name(self, node: Node, shown: Directory, *, is_listed: bool) -> float:
        """`shown` is what the directory `node` stood for when it gave the name."""
        moving = node.entry
        if not isinstance(moving, MovingDirectory):
            return FOREVER
        # Only names in a listing can be found again to be taken back.
        if not is_listed or not self._channel.is_running:
            return moving.lease(shown)
        return min(moving.lease(shown, (node.number, partial(self._revoke, node.number))), FOREVER)

    async def _revoke(self, number: int, old: Directory, new: Directory) -> None:
        """What has not changed keeps its inode, its pages, and any process that stands in it."""
        after = await new.list()
        changed = [
            name
            for name, entry in await old.list()
            if (successor := after.get(name)) is None or successor.identity != entry.identity
        ]
        await self._channel.forget_names(number, changed)
