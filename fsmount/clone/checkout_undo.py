"""Puts back the files that a checkout has removed, if it then fails to fetch those that it needs.

git first removes a file, or makes it empty, and only then asks the server. If that fails it ends at
once, with the index and `HEAD` as they were. Some commands that succeed drop their lock on the
index too, so the sign of such a failure is a fetch after which no pack came and nothing
was written.
"""

import os
import stat
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

from cas.errors import CasError
from fsmount.clone.layer import CloneLayer
from fsmount.edits.copy_up import write_stand_in
from fsmount.edits.inodes import Inode
from fsmount.edits.syscalls import forced, status_of

_Make = Callable[[bytes], None]  # Makes an entry again, at the path that it is given.


class Removals:
    """Those of one thread while it holds the lock on an index."""

    def __init__(self, layer: CloneLayer, thread: int) -> None:
        self.thread = thread
        self._is_fetching = False
        self._written = self._unfinished = b""  # The last place, and that if it awaits the fetch.
        self._layer = layer
        self._kept: dict[bytes, tuple[_Make, ExitStack]] = {}  # By place, in their order.

    @property
    def has_begun(self) -> bool:
        return bool(self._kept or self._written)

    @property
    def has_failed(self) -> bool:
        return self._is_fetching and (not self._unfinished or self._is_empty(self._unfinished))

    def keep(self, place: bytes, inode: Inode) -> None:
        """It is about to be removed. On a full disk, making room comes first."""
        self._drop(place)
        with suppress(OSError), ExitStack() as held:
            if make := self._maker(inode, held):
                self._kept[place] = make, held.pop_all()

    def _maker(self, inode: Inode, held: ExitStack) -> _Make | None:
        upper = self._layer.upper
        if inode.is_directory:
            mode = 0o755 if inode.upper is None else self._layer.inodes.status(inode).st_mode
            return partial(os.mkdir, mode=stat.S_IMODE(mode))
        if inode.upper is None:
            return partial(write_stand_in, inode.lower) if inode.lower else None
        if upper.is_nearly_full():
            return None
        kept = held.enter_context(upper.draft())
        forced(os.link, upper.at(inode.place), kept, follow_symlinks=False)
        return partial(os.link, kept, follow_symlinks=False)

    def note_write(self, place: bytes) -> None:
        self._drop(self._written)  # It has been replaced.
        self._is_fetching, self._written = False, place

    def note_fetch(self) -> None:
        self._is_fetching = True
        self._unfinished = self._written if self._is_empty(self._written) else b""

    def note_pack(self) -> None:
        self._is_fetching = False

    def _is_empty(self, place: bytes) -> bool:
        status = status_of(self._layer.upper.at(place))
        return status is not None and stat.S_ISREG(status.st_mode) and not status.st_size

    def _drop(self, place: bytes) -> None:
        if kept := self._kept.pop(place, None):
            kept[1].close()

    def close(self) -> None:
        for place in list(self._kept):
            self._drop(place)

    async def undo(self) -> list[tuple[int, bytes]]:
        """Returns the names that have changed, with their directories."""
        layer, names = self._layer, []
        if self._unfinished:
            above, _, name = self._unfinished.rpartition(b"/")
            with suppress(OSError, CasError):
                async with layer.visiting(above) as parent:
                    if parent and parent.is_directory:
                        await layer.remove(parent, name)
                        names.append((parent.number, name))
        for place, (make, _) in reversed(list(self._kept.items())):
            above, _, name = place.rpartition(b"/")
            with suppress(OSError, CasError):
                async with layer.visiting(above) as parent:
                    if parent and parent.is_directory and not await layer.find(parent, name):
                        layer.copy_up.directory(parent)
                        layer.upper.add(place, make)
                        if parent.names is not None:
                            parent.names.add(name)
                        layer.touched.note(place)
                        names.append((parent.number, name))
        return names
