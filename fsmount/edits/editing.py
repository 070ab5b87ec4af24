"""What the two overlays have in common: they keep the state true, and say what is edited."""

import logging
import os
from base64 import b64encode
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager

import trio

from cas.errors import CasError, NotFoundError, explained, ungrouped
from cas.tree import File, Symlink
from cas.util.text import quoted
from fsmount.edits import upstream
from fsmount.edits.base import Base
from fsmount.edits.changes import changes
from fsmount.edits.patches import MAX_TEXT_BYTES
from fsmount.edits.turns import in_turns
from fsmount.fs.filesystem import Filesystem
from fsmount.fs.kind import MountKind
from fsmount.mounts.control import Message
from fsmount.plan.settings import Plan

log = logging.getLogger(__name__)

_CLOSING_SECONDS = 20.0


@asynccontextmanager
async def editing(make: Callable[[trio.Nursery], "Editing"]) -> AsyncIterator["Editing"]:
    """Makes a mount with a nursery for its work on the state, and closes it once that has ended."""
    async with AsyncExitStack() as exits:
        with ungrouped():
            async with trio.open_nursery() as nursery:
                exits.push_async_callback((mount := make(nursery)).close)
                await mount.watch_sources()
                yield mount
                nursery.cancel_scope.cancel()


class Editing(MountKind):
    """A mount whose edits lie over its sources. `base` has been made ready for its overlay."""

    def __init__(
        self, plan: Plan, base: Base, nursery: trio.Nursery, filesystem: Filesystem
    ) -> None:
        super().__init__(plan, base.content, filesystem)
        self._base = base
        self._nursery = nursery
        self._tree = base.tree()  # What the edits are over.
        self._refreshing = trio.Lock()

    async def close(self) -> None:
        base = self._base
        try:
            with trio.CancelScope(deadline=trio.current_time() + _CLOSING_SECONDS, shield=True):
                if moved := base.moved_sources():
                    await base.carry_over(moved, self._tree)
                await base.keep_local_content(self._tree)
                await base.date_overtaken()
                base.state.beneath = await upstream.beneath(await base.edits(), self._tree)
                base.state.is_whole = True
        except (CasError, OSError) as error:
            log.warning("cannot record what the edits are over: %s", explained(error))
        finally:
            with trio.CancelScope(shield=True):
                await base.writer.save()

    async def watch_sources(self) -> None:
        self.content.workspace.on_shown.append(self._note_shown)
        await self._note_shown(*self.content.workspace.sources)  # A profile may have used some.

    async def _note_shown(self, *names: str) -> None:
        """Records sources of a config as they are first used, and so before they can be edited."""
        if self._nursery.cancel_scope.cancel_called:  # `close` will record them.
            return
        recorded = self._base.state.sources
        before = {name: recorded.get(name) for name in names}
        if self._base.moved_sources(names):
            self._nursery.start_soon(self._catch_up)
        if changed := [name for name in names if recorded.get(name) != before[name]]:
            await self._base.writer.add_sources(changed)

    async def _catch_up(self) -> None:
        """Fetches what the edits still need from before a move, while nobody waits for it.

        The move is a refresh, or that of a source which could not be reached as the mount began.
        """
        async with self._refreshing:
            base, recorded = self._base, list(self._base.state.earlier)
            try:
                if moved := base.moved_sources():
                    await base.carry_over(moved, self._tree)
                    await base.writer.save()
                await self._keep_earlier_content()
                await base.date_overtaken()
            except (CasError, OSError) as error:
                log.warning("cannot follow the source's move: %s", explained(error))
            if base.state.earlier != recorded:
                await base.writer.save()

    async def _keep_earlier_content(self) -> None:
        """Copies in what only earlier revisions have, if the overlay allows that while mounted."""

    def status(self) -> Message:
        overlay = self._base.state.overlay
        overtaken = sorted(path[1:] for path in self._base.still_overtaken())
        return super().status() | {"overlay": overlay, "changed_upstream": overtaken}

    async def answer(self, request: Message) -> Message | None:
        match request:
            case {"command": "diff"}:
                return await self._diff()
            case {"command": "beneath", "path": str(path)}:
                return await self._beneath(path)
        return None

    async def _diff(self) -> Message:
        overtaken = self._base.still_overtaken()

        def is_overtaken(path: str) -> bool:
            while path and path not in overtaken:
                path = path.rpartition("/")[0]
            return bool(path)

        return {
            "changes": [
                vars(change) | {"is_overtaken": bool(overtaken) and is_overtaken(f"/{change.path}")}
                async for change in in_turns(await changes(self._base.data.upper, self._tree))
            ]
        }

    async def _beneath(self, path: str) -> Message:
        """Returns the content of a file of the tree, unless it is too large for a patch."""
        node = await self._tree.at(b"/" + os.fsencode(path))
        entry = await self._tree.resolve(node) if node else None
        if isinstance(entry, File):
            content = await entry.read(0, entry.size) if entry.size <= MAX_TEXT_BYTES else None
        elif isinstance(entry, Symlink):
            content = entry.target
        else:
            raise NotFoundError(f"{quoted(path)} is not a file of the tree")
        return {"content": None if content is None else b64encode(content).decode()}
