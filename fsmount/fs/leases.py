"""For how long the kernel may believe a name, or the attributes of a directory."""

from cas.sources.moving import MovingDirectory
from cas.tree import Directory
from fsmount.fs.pages.channel import PageChannel
from fsmount.fs.switches import Switches
from fsmount.view.nodes import Node

FOREVER = 365 * 24 * 3600.0  # Until a switch takes it back.


class Leases:
    """Gives each answer the time for which the kernel may cache it."""

    def __init__(self, channel: PageChannel, switches: Switches) -> None:
        self._channel = channel
        self._switches = switches

    def on_name(self, node: Node, shown: Directory, *, is_listed: bool) -> float:
        """`shown` is what the directory `node` stood for when it gave the name."""
        if self._switches.under_way and self._switches.concerning(node):
            return 0.0
        moving = node.entry
        if not isinstance(moving, MovingDirectory):
            return FOREVER if moving is shown else 0.0
        # Only names in a listing can be found again to be taken back.
        is_revocable = is_listed and self._channel.is_running
        return min(moving.lease(shown, is_revocable=is_revocable), FOREVER)

    def on_attributes(self, directory: Node) -> float:
        if self._switches.under_way and self._switches.concerning(directory):
            return 0.0
        moving = directory.entry
        if not isinstance(moving, MovingDirectory):
            return FOREVER
        return moving.lease(directory.entered) if directory.entered else 0.0  # Not yet dated.
