"""The life of a `--writable` directory in one mount, under either overlay."""

import logging
import os
from base64 import b64encode
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial

import trio

from cas.errors import CasError, NotFoundError, explained, ungrouped
from cas.tree import File, Symlink
from cas.util.tasks import SharedTasks
from cas.util.text import quoted
from cas.util.threads import run_blocking
from fsmount.edits import conversion, upstream
from fsmount.edits import kernel_overlay as overlay
from fsmount.edits.base import Base
from fsmount.edits.changes import changes
from fsmount.edits.data_dir import DataDir, open_data_dir
from fsmount.edits.errors import DAMAGE
from fsmount.edits.layer import Layer
from fsmount.edits.lower import Lower
from fsmount.edits.operations import LayerOperations
from fsmount.edits.patches import MAX_TEXT_BYTES
from fsmount.edits.rebase import Rebase
from fsmount.edits.state import (
    DAEMON,
    KERNEL,
    MIXED,
    State,
    StateWriter,
    note_conversion,
    read_state,
)
from fsmount.edits.survey import Edit, survey
from fsmount.edits.turns import in_turns
from fsmount.fs.history.dating import History
from fsmount.mounts.control import Message
from fsmount.plan.settings import Plan
from fsmount.view.view import View
from fsmount.workspace.workspace import Workspace

log = logging.getLogger(__name__)

_CLOSING_SECONDS = 20.0


@asynccontextmanager
async def editing_in(plan: Plan) -> AsyncIterator["Editing"]:
    if plan.overlay == KERNEL and os.geteuid() != 0:
        raise CasError("only root can use the kernel's overlay; leave --overlay out")
    async with open_data_dir(plan) as data:
        state = await run_blocking(partial(read_state, data.state_file))
        try:
            with ungrouped():
                async with trio.open_nursery() as nursery:
                    yield (editing := Editing(plan, data, state, nursery))
                    nursery.cancel_scope.cancel()
        finally:
            with trio.CancelScope(deadline=trio.current_time() + _CLOSING_SECONDS, shield=True):
                await editing.close()


class Editing:
    """Opens the directory, and answers the commands that concern edits."""

    def __init__(
        self, plan: Plan, data: DataDir, state: State | None, nursery: trio.Nursery
    ) -> None:
        self._nursery = nursery
        self._refreshes: SharedTasks[object, list[str]] = SharedTasks(nursery)
        self._plan = plan
        self.data = data
        self._is_recorded = state is not None
        self._state = state or State()
        self.layer: Layer | None = None  # None under the kernel's overlay.
        self._tree: Lower | None = None  # What the edits are over, once they are.
        self._is_behind = False  # Whether the sources have moved on from that.
        self._refreshing = trio.Lock()
        self._writer = StateWriter(data.state_file, self._state)

    async def open(
        self, workspace: Workspace, view: View, history: History
    ) -> LayerOperations | None:
        """The operations to mount, unless the kernel lays the edits over a read-only mount."""
        self._workspace, self._history = workspace, history
        self._base = Base(self.data, self._state, workspace, view)
        workspace.context.resources.callback(self._base.earlier.close)
        await self._make_ready_for(await overlay.choose(self._plan, self.data))
        self._tree, workspace.on_shown = self._base.tree(), self._note_shown
        await self._note_shown(*workspace.sources)  # A profile may have used some meanwhile.
        if self._state.overlay == KERNEL:
            return None
        lower = Lower(view, workspace.root, history)
        self._operations = LayerOperations(self.data.upper, lower, workspace.context)
        self._operations.on_overtaken = self._base.note_overtaken_at
        self.layer = self._operations.layer
        self.layer.earlier = self._base.earlier
        return self._operations

    async def _make_ready_for(self, wanted: str) -> None:
        state, upper, base = self._state, self.data.upper, self._base
        await self._check_marks(wanted)
        await base.open_edited_sources()
        if moved := base.moved_sources():
            await base.carry_over(moved, base.tree())
        if state.overlay != wanted or (base.earlier and await self._has_needs()):
            await self._convert_for_daemon()
        with base.layer(base.tree()) as layer:
            if base.earlier and not self._is_in_outage():
                await base.keep_content(layer)
            if wanted == KERNEL and (moved or state.overlay != KERNEL):
                wanted = await self._convert_for_kernel(layer)
        state.overlay, state.is_whole = wanted, False
        await base.date_overtaken()
        await self._writer.save()
        if wanted == DAEMON:
            conversion.forget_kernel(self.data)
        # The kernel needs room to mount, and cannot ask for it.
        if wanted == KERNEL and upper.is_nearly_full():
            upper.reserve.release()
        else:
            upper.reserve.fill()

    async def _check_marks(self, wanted: str) -> None:
        """Makes sure that we can read and write them, and finishes what was left half done."""
        upper, is_kernels = self.data.upper, self._state.overlay == KERNEL
        if self._state.overlay == MIXED:
            is_kernels = conversion.was_under_kernel(self.data)
        if is_kernels and os.geteuid() != 0:
            raise CasError(
                f"{self.data.path} has marks of the kernel's overlay, which only root can read; "
                "have root mount it once with --overlay daemon"
            )
        upper.recover()
        if wanted == DAEMON:
            conversion.check_disk(self.data)
        if not self._is_recorded and not is_kernels:
            await conversion.adopt_whiteout_files(upper)

    async def _has_needs(self) -> bool:
        """Whether the kernel's overlay has moved something that only an earlier revision has."""
        if self._state.overlay != KERNEL:
            return False
        with suppress(CasError):
            return bool(await upstream.losing_content(await self._base.edits(), self._base.tree()))
        return True

    def _is_in_outage(self) -> bool:
        """If so, the mount does not wait for content, which is then fetched when it is read."""
        states = (each.status()["state"] for each in self._workspace.sources.values())
        return not self._workspace.context.offline and "last known" in states

    async def _convert_for_daemon(self) -> None:
        if self.data.upper.is_nearly_full():
            self.data.upper.reserve.release()
        await run_blocking(partial(note_conversion, self.data.state_file))
        self._state.overlay = MIXED
        await conversion.for_daemon(self.data.upper)

    async def _convert_for_kernel(self, layer: Layer) -> str:
        """Returns the overlay that the edits are then ready for."""
        try:
            await conversion.for_kernel(layer)
        except (CasError, OSError) as error:
            if self._plan.overlay:
                raise CasError(f"{explained(error)}; --overlay daemon does without it") from None
            log.warning("using the daemon's overlay: %s", explained(error))
            await self._convert_for_daemon()
            return DAEMON
        return KERNEL

    async def close(self) -> None:
        if self.layer:
            self.layer.close()
        if self._tree is None:
            return
        base, state = self._base, self._state
        try:
            if moved := base.moved_sources():
                await base.carry_over(moved, self._tree)
            await base.keep_local_content(self._tree)
            await base.date_overtaken()
            state.beneath = await upstream.beneath(await base.edits(), self._tree)
            state.is_whole = True
        except (CasError, OSError) as error:
            log.warning("cannot record what the edits are over: %s", explained(error))
        finally:
            with trio.CancelScope(shield=True):
                await self._writer.save()

    async def _note_shown(self, *names: str) -> None:
        """Records sources of a config as they are first used, and so before they can be edited."""
        if self._nursery.cancel_scope.cancel_called:  # `close` will record them.
            return
        recorded = self._state.sources
        before = {name: recorded.get(name) for name in names}
        if self._base.moved_sources(names):
            self._nursery.start_soon(self._catch_up)
        if changed := [name for name in names if recorded.get(name) != before[name]]:
            await self._writer.add_sources(changed)

    async def _catch_up(self) -> None:
        """Fetches what the edits still need from before a move, while nobody waits for it.

        The move is a refresh, or that of a source which could not be reached as the mount began.
        """
        assert self._tree
        async with self._refreshing:
            base, recorded = self._base, list(self._state.earlier)
            try:
                if moved := base.moved_sources():
                    await base.carry_over(moved, self._tree)
                    await self._writer.save()
                if self.layer and base.earlier:
                    renewed = await base.keep_content(self.layer)
                    await self._operations.pages.forget_pages([stub.number for stub in renewed])
                await base.date_overtaken()
            except (CasError, OSError) as error:
                log.warning("cannot follow the source's move: %s", explained(error))
            if self._state.earlier != recorded:
                await self._writer.save()

    def status(self) -> Message:
        overtaken = sorted(path[1:] for path in self._state.overtaken)
        return {"overlay": self._state.overlay, "changed_upstream": overtaken}

    def shown_revision(self, name: str) -> Message:
        """What replaces part of a source's status after a refresh that could not be finished."""
        revision = self._base.shown_revision(name) if self._is_behind else None
        return {"revision": revision} if revision else {}

    async def refresh(self, move_sources: Callable[[], Awaitable[None]]) -> list[str]:
        """Returns the edited paths that have changed upstream."""
        if self.layer is None:
            raise CasError(
                "the tree beneath the kernel's overlay holds still; "
                "mount it again to change it, or mount with --overlay daemon"
            )
        # Once begun it has to end, also if whoever asked for it has gone.
        work = partial(self._refresh, self.layer, move_sources)
        return await self._refreshes.join(object(), work).wait()

    async def _refresh(
        self, layer: Layer, move_sources: Callable[[], Awaitable[None]]
    ) -> list[str]:
        async with self._refreshing:
            if not self._is_behind:
                self._tree = self._base.tree()  # With the sources that were resolved since.
            await layer.lower.hold_still()
            self._is_behind = True
            await move_sources()
            try:
                return await self._rebase(layer)
            except (CasError, OSError) as error:
                outcome = "stay over the earlier" if self._is_behind else "are over the new"
                raise CasError(f"the edits {outcome} revision: {explained(error)}") from None

    async def _rebase(self, layer: Layer) -> list[str]:
        """Requests are answered throughout. All that needs the server comes before the switch."""
        assert self._tree
        base, operations = self._base, self._operations
        if moved := base.moved_sources():
            await base.carry_over(moved, self._tree)
        old, new = self._tree, base.tree()
        edits = await base.edits()
        before = await upstream.beneath(edits, old, despite=DAMAGE)  # Or it could never be left.
        after = await upstream.beneath(edits, new)
        overtaken = await upstream.overtaken(edits, before, after)
        await base.fetch_ahead(layer, edits, new)
        # A trial, as the next one dates the move, and that must not be long before it is shown.
        await Rebase(layer, new).prepare()
        rebase = Rebase(layer, Lower(old.view, self._workspace.shown_root(), self._history))
        await rebase.prepare()
        rebase.apply()
        self._tree, self._is_behind = new, False
        base.note_refresh(old, after)
        found = base.note_overtaken(overtaken)
        try:
            await operations.forget_names(rebase.stale_names)
            await operations.pages.forget_pages(rebase.stale_inodes)
        finally:
            found += await self._overtaken_meanwhile(edits, old, new)
            await base.date_overtaken()
            await self._writer.save()
            self._nursery.start_soon(self._catch_up)
        return sorted(set(found))

    async def _overtaken_meanwhile(self, known: list[Edit], old: Lower, new: Lower) -> list[str]:
        seen = {edit.place: edit.origin async for edit in in_turns(known)}
        late = [
            edit
            async for edit in survey(self.data.upper)
            if edit.place not in seen or edit.origin not in (None, seen[edit.place])
        ]
        before = await upstream.beneath(late, old, despite=(CasError,))
        after = await upstream.beneath(late, new, despite=(CasError,))
        self._state.beneath |= after
        return self._base.note_overtaken(await upstream.overtaken(late, before, after))

    async def diff(self) -> Message:
        assert self._tree
        overtaken = self._state.overtaken

        def is_overtaken(path: str) -> bool:
            while path and path not in overtaken:
                path = path.rpartition("/")[0]
            return bool(path)

        return {
            "changes": [
                vars(change) | {"is_overtaken": bool(overtaken) and is_overtaken(f"/{change.path}")}
                async for change in in_turns(await changes(self.data.upper, self._tree))
            ]
        }

    async def beneath(self, path: str) -> Message:
        """The content of a file of the tree, unless it is too large for a patch."""
        assert self._tree
        node = await self._tree.at(b"/" + os.fsencode(path))
        entry = await self._tree.resolve(node) if node else None
        if isinstance(entry, File):
            content = await entry.read(0, entry.size) if entry.size <= MAX_TEXT_BYTES else None
        elif isinstance(entry, Symlink):
            content = entry.target
        else:
            raise NotFoundError(f"{quoted(path)} is not a file of the tree")
        return {"content": None if content is None else b64encode(content).decode()}
