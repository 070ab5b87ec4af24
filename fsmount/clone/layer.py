"""The writable layer of a clone, in which git's own files are no edits."""

import re
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from typing import Any

import trio

from fsmount.edits.inodes import Inode
from fsmount.edits.layer import Layer
from fsmount.edits.touched import Touched

_OBJECT = re.compile(rb"/\.git/(.*/)?objects/")


class _TouchedOutsideGit(Touched):
    def note(self, place: bytes, *, is_directory: bool = False) -> None:
        if place.endswith(b"/.git"):
            # It makes a repository of its directory, but git passes over this name.
            if around := place.removesuffix(b"/.git"):
                super().note(around + b"/-")
        elif b"/.git/" not in place:
            super().note(place, is_directory=is_directory)


class CloneLayer(Layer):
    """Notes what is touched from the start, as a new index needs no survey then."""

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self.touched = _TouchedOutsideGit()
        self.first_token = self.touched.token()

    def note_change(self, inode: Inode) -> None:
        # Packs have second names outside the mount, and git renews their times.
        if inode.noted != self.touched.period and _OBJECT.search(inode.place):
            inode.noted = self.touched.period
        super().note_change(inode)

    @asynccontextmanager
    async def visiting(self, place: bytes) -> AsyncIterator[Inode | None]:
        """Finds what is at `place` for our own use. It follows no symlink."""
        await trio.lowlevel.checkpoint()
        with ExitStack() as held:
            inode: Inode | None = self.inodes.root
            for name in place.split(b"/")[1:]:
                inode = await self.find(inode, name) if inode and inode.is_directory else None
                if inode:
                    held.enter_context(self.inodes.holding(inode))
            yield inode
