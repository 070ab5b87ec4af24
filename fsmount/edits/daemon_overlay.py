"""The kind of mount in which the daemon itself lays the edits over the tree."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import trio

from cas.errors import CasError, explained
from cas.util.tasks import SharedTasks
from fsmount.edits import upstream
from fsmount.edits.base import Base, open_base
from fsmount.edits.data_dir import open_data_dir
from fsmount.edits.editing import Editing, editing
from fsmount.edits.errors import DAMAGE
from fsmount.edits.lower import Lower
from fsmount.edits.operations import LayerOperations
from fsmount.edits.preparation import make_ready
from fsmount.edits.rebase import Rebase
from fsmount.edits.state import DAEMON
from fsmount.edits.survey import Edit, survey
from fsmount.edits.turns import in_turns
from fsmount.fs.kind import MountKind, MoveSources, OpenContent, Results
from fsmount.mounts.control import Message
from fsmount.plan.settings import Plan
from fsmount.workspace.mounted_source import MountedSource


class DaemonOverlay(Editing):
    """A writable mount that needs no root, and whose tree can be refreshed beneath the edits."""

    filesystem: LayerOperations
    operations_class = LayerOperations

    def __init__(self, plan: Plan, base: Base, nursery: trio.Nursery) -> None:
        workspace, view, dating, *_ = base.content
        lower = Lower(view, workspace.root, dating)
        filesystem = self.operations_class(
            base.data.upper, lower, workspace, base.earlier, base.note_overtaken_at
        )
        super().__init__(plan, base, nursery, filesystem)
        self._refreshes: SharedTasks[object, list[str]] = SharedTasks(nursery)
        self._is_behind = False  # Whether the sources have moved on from what the edits are over.

    @classmethod
    @asynccontextmanager
    async def open(cls, plan: Plan, open_content: OpenContent) -> AsyncIterator[MountKind]:
        async with open_data_dir(plan) as data:
            await make_ready(base := await open_base(data, open_content), DAEMON)
            async with editing(partial(cls, plan, base)) as mount:
                yield mount

    async def close(self) -> None:
        self.filesystem.layer.close()
        await super().close()

    async def _keep_earlier_content(self) -> None:
        if self._base.earlier:
            renewed = await self._base.keep_content(self.filesystem.layer)
            await self.filesystem.pages.forget_pages([stub.number for stub in renewed])

    def source_status(self, source: MountedSource) -> Message:
        """Reports the revision that is still shown after a refresh that did not finish."""
        revision = self._base.shown_revision(source.name) if self._is_behind else None
        return source.status() | ({"revision": revision} if revision else {})

    async def refresh(self, move_sources: MoveSources, results: Results) -> None:
        # Once begun it has to end, also if whoever asked for it has gone.
        work = self._refreshes.join(object(), partial(self._refresh, move_sources))
        for edited in await work.wait():
            result = results.get(edited.partition("/")[0]) or next(iter(results.values()))
            result.setdefault("changed_upstream", []).append(edited)

    async def _refresh(self, move_sources: MoveSources) -> list[str]:
        """Returns the edited paths that have changed upstream."""
        async with self._refreshing:
            if not self._is_behind:
                self._tree = self._base.tree()  # With the sources that were resolved since.
            await self.filesystem.layer.lower.hold_still()
            self._is_behind = True
            await move_sources()
            try:
                return await self._rebase()
            except (CasError, OSError) as error:
                outcome = "stay over the earlier" if self._is_behind else "are over the new"
                raise CasError(f"the edits {outcome} revision: {explained(error)}") from None

    async def _rebase(self) -> list[str]:
        """Requests are answered throughout. All that needs the server comes before the switch."""
        base, operations, layer = self._base, self.filesystem, self.filesystem.layer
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
        rebase = Rebase(
            layer, Lower(old.view, self.content.workspace.shown_root(), self.content.dating)
        )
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
            await base.writer.save()
            self._nursery.start_soon(self._catch_up)
        return sorted(set(found))

    async def _overtaken_meanwhile(self, known: list[Edit], old: Lower, new: Lower) -> list[str]:
        seen = {edit.place: edit.origin async for edit in in_turns(known)}
        late = [
            edit
            async for edit in survey(self._base.data.upper)
            if edit.place not in seen or edit.origin not in (None, seen[edit.place])
        ]
        before = await upstream.beneath(late, old, despite=(CasError,))
        after = await upstream.beneath(late, new, despite=(CasError,))
        self._base.state.beneath |= after
        return self._base.note_overtaken(await upstream.overtaken(late, before, after))
