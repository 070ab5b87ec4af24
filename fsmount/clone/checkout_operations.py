"""The FUSE operations that follow a git while it holds the lock on an index, for `Removals`."""

from contextlib import suppress
from typing import Any

import trio

from cas.errors import CasError
from fsmount.clone.callers import git_command_of, parent_of
from fsmount.clone.checkout_undo import Removals
from fsmount.clone.layer import CloneLayer
from fsmount.edits.operations import Caller, Entry, LayerOperations
from fsmount.fs.binding import pyfuse3

_LOCK, _IN_GIT = b"index.lock", b"/.git/"
_TELLING_SECONDS = 5.0


class CheckoutOperations(LayerOperations):
    """Undoes the removals of a checkout that has failed, as git drops its lock."""

    layer: CloneLayer

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self._removals: dict[int, Removals] = {}  # By the directory that has the lock.

    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, caller: Caller
    ) -> tuple[pyfuse3.FileInfo, Entry]:
        made = await super().create(parent, name, mode, flags, caller)
        if name == _LOCK and caller.pid and _IN_GIT in self._place(parent, name):
            self._end(parent)
            self._removals[parent] = Removals(self.layer, caller.pid)
        self._note_write(parent, name, caller)
        return made

    async def symlink(self, parent: int, name: bytes, target: bytes, caller: Caller) -> Entry:
        self._note_write(parent, name, caller)
        return await super().symlink(parent, name, target, caller)

    async def link(self, number: int, parent: int, name: bytes, caller: Caller) -> Entry:
        self._note_name(name)
        return await super().link(number, parent, name, caller)

    async def rename(
        self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int, caller: Caller
    ) -> None:
        await super().rename(parent, name, new_parent, new_name, flags, caller)
        self._note_name(new_name)
        if name == _LOCK:
            self._end(parent)

    async def unlink(self, parent: int, name: bytes, caller: Caller) -> None:
        if removals := self._removals_of(caller.pid):
            inode = (self.inodes[parent].children or {}).get(name)
            if inode and _IN_GIT not in (place := self._place(parent, name)):
                removals.keep(place, inode)
            elif name == _LOCK and removals is self._removals.get(parent) and removals.has_failed:
                await self._undo(removals)
        await super().unlink(parent, name, caller)
        if name == _LOCK:
            self._end(parent)

    async def note_start(self, caller: int) -> None:
        """A git has started, which may be the fetch of one that has removed files."""
        has_begun = any(each.has_begun for each in self._removals.values())
        is_fetch = has_begun and (await git_command_of(caller))[:1] == ["fetch"]
        if is_fetch and (removals := self._removals_of(await parent_of(caller))):
            removals.note_fetch()

    def _place(self, parent: int, name: bytes) -> bytes:
        return self.inodes[parent].place + b"/" + name

    def _removals_of(self, thread: int) -> Removals | None:
        return next((each for each in self._removals.values() if each.thread == thread), None)

    def _note_write(self, parent: int, name: bytes, caller: Caller) -> None:
        removals = self._removals_of(caller.pid)
        if removals and _IN_GIT not in (place := self._place(parent, name)):
            removals.note_write(place)

    def _note_name(self, name: bytes) -> None:
        if name.startswith(b"pack-") and name.endswith(b".idx"):
            for each in self._removals.values():
                each.note_pack()

    def _end(self, directory: int) -> None:
        if removals := self._removals.pop(directory, None):
            removals.close()

    async def _undo(self, removals: Removals) -> None:
        async def tell_kernel() -> None:
            with suppress(CasError):
                await self.forget_names(names)
                await self.pages.forget_pages(list({number for number, _ in names}))
            told.set()

        names, told = await removals.undo(), trio.Event()
        self._nursery.start_soon(tell_kernel)
        with trio.move_on_after(_TELLING_SECONDS):  # The kernel may be waiting for this request.
            await told.wait()
