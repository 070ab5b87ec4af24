"""The life of a `--writable` directory in one mount, under either overlay."""

import logging
import os
from base64 import b64encode
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing
from dataclasses import asdict
from functools import partial
from pathlib import Path

import trio

from cas.errors import CasError, NotFoundError, explained
from cas.tree import File, Symlink
from cas.util.tasks import SharedTasks
from cas.util.text import quoted
from cas.util.threads import run_blocking
from fsmount.daemon import overlay
from fsmount.daemon.control import Message
from fsmount.daemon.edit_base import Base
from fsmount.daemon.edit_state import DAEMON, KERNEL, MIXED, State, read_state
from fsmount.edits import conversion, upstream
from fsmount.edits.changes import changes
from fsmount.edits.layer import Layer
from fsmount.edits.lower import Lower
from fsmount.edits.operations import LayerOperations
from fsmount.edits.patches import MAX_TEXT_BYTES
from fsmount.edits.rebase import Rebase
from fsmount.edits.upper import Upper
from fsmount.fs.history.dating import History
from fsmount.settings import MountPlan
from fsmount.view.view import View
from fsmount.workspace.workspace import Workspace

log = logging.getLogger(__name__)

_CLOSING_SECONDS = 20.0


@asynccontextmanager
async def editing_in(folder: Path, plan: MountPlan) -> AsyncIterator["Editing"]:
    if plan.overlay == KERNEL and os.geteuid() != 0:
        raise CasError("only root can use the kernel's overlay; leave --overlay out")
    if await run_blocking((folder / "outputs.json").exists):
        raise CasError(f"{folder} holds Bazel's outputs; give --writable another directory")
    with (
        overlay.prepared(folder, plan.mount_point, allow_other=plan.allow_other) as real,
        closing(Upper(real)) as upper,
    ):
        editing = Editing(plan, real, upper, await run_blocking(partial(read_state, real)))
        try:
            yield editing
        finally:
            with trio.CancelScope(deadline=trio.current_time() + _CLOSING_SECONDS, shield=True):
                await editing.close()


class Editing:
    """Opens the directory, and answers the commands that concern edits."""

    def __init__(self, plan: MountPlan, folder: Path, upper: Upper, state: State | None) -> None:
        self._plan = plan
        self.folder = folder
        self.upper = upper
        self._is_recorded = state is not None
        self._state = state or State()
        self.layer: Layer | None = None  # None under the kernel's overlay.
        self._tree: Lower | None = None  # What the edits are over, once they are.
        self._is_behind = False  # Whether the sources have moved on from that.
        self._refreshing, self._saving = trio.Lock(), trio.Lock()

    async def open(
        self, workspace: Workspace, view: View, history: History
    ) -> LayerOperations | None:
        """The operations to mount, unless the kernel lays the edits over a read-only mount."""
        self._workspace, self._history = workspace, history
        self._refreshes: SharedTasks[object, list[str]] = SharedTasks(workspace.context.nursery)
        self._base = Base(self.upper, self._state, workspace, view)
        wanted = self._plan.overlay
        if wanted != DAEMON:
            problem = await overlay.kernel_problem(self.folder)
            if problem and wanted:
                raise CasError(problem)
            wanted = DAEMON if problem else KERNEL
        await self._make_ready_for(wanted)
        self._tree, workspace.on_resolved = self._base.tree(), self._note_resolved
        if wanted == KERNEL:
            return None
        lower = Lower(view, workspace.root, history)
        self._operations = LayerOperations(self.upper, lower, workspace.context)
        self.layer = self._operations.layer
        return self._operations

    async def _make_ready_for(self, wanted: str) -> None:
        state, upper = self._state, self.upper
        is_kernels = state.overlay == KERNEL
        if not self._is_recorded:
            is_kernels = conversion.was_under_kernel(self.folder)
        if is_kernels and os.geteuid() != 0:
            raise CasError(
                f"{self.folder} has marks of the kernel's overlay, which only root can read; "
                "have root mount it once with --overlay daemon"
            )
        upper.recover()
        if wanted == DAEMON:
            conversion.check_disk(upper, self.folder)
        if not self._is_recorded and not is_kernels:
            await conversion.adopt_whiteout_files(upper)
        has_moved = await self._base.has_moved(self.folder)
        is_converted = state.overlay != wanted or (has_moved and wanted == KERNEL)
        if is_converted:
            if self._is_recorded:
                state.overlay = MIXED
                await self._save(must=True)
            await conversion.for_daemon(upper)
        if has_moved:
            try:
                await self._base.carry_over()
            except (CasError, OSError) as error:  # Which must not keep anyone from their edits.
                log.warning("the source has moved, perhaps beneath edits: %s", explained(error))
        if is_converted and wanted == KERNEL:
            await conversion.for_kernel(upper, self._base.tree())
        state.overlay, state.is_whole = wanted, False
        self._base.note_revisions()
        await self._save(must=is_converted)

    async def _save(self, *, must: bool = False) -> None:
        try:
            async with self._saving:
                await self._state.write(self.folder)
        except OSError as error:
            if must:
                raise
            # A full disk must not keep its owner from mounting it to remove something.
            log.warning("cannot record what the edits are over: %s", explained(error))

    async def close(self) -> None:
        if self.layer:
            self.layer.close()
        if self._tree is None:
            return
        try:
            await self._base.keep_local_content(self._tree)
            await self._base.note_edits(await self._base.edits(), self._tree)
            self._state.is_whole = True
        except (CasError, OSError) as error:
            log.warning("cannot record what the edits are over: %s", explained(error))
        if not self._is_behind:
            self._base.note_revisions()
        await self._save()

    async def _note_resolved(self) -> None:
        """A source of a config is resolved when it is first used, and may then be edited."""
        if self._tree and not self._is_behind:
            self._base.note_revisions()
            await self._save()

    def status(self) -> Message:
        overtaken = sorted(path[1:] for path in self._state.overtaken)
        return {"overlay": self._state.overlay, "changed_upstream": overtaken}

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
                cause = explained(error)
                raise CasError(f"the edits stay over the earlier revision: {cause}") from None

    async def _rebase(self, layer: Layer) -> list[str]:
        assert self._tree
        base, operations = self._base, self._operations
        old, new = self._tree, base.tree()
        shown = Lower(old.view, self._workspace.shown_root(), self._history)

        async def prepare() -> Rebase:
            losing = await upstream.losing_content(await base.edits(), new)
            await base.keep_content(layer, losing, new, may_fail=True)
            await (rebase := Rebase(layer, shown)).prepare()
            return rebase

        first = await base.edits()
        await prepare()  # What takes long is fetched while requests are still answered.
        async with operations.refresh_lock.exclusive():
            edits = first + await base.edits()
            before = await upstream.beneath(edits, old)
            rebase = await prepare()
            rebase.apply()
            self._tree, self._is_behind = new, False
        await operations.forget_names(rebase.stale_names)
        await operations.pages.forget_pages(rebase.stale_inodes)
        found = await base.settle(edits, before, new)
        await self._save()
        return found

    async def diff(self) -> Message:
        assert self._tree
        overtaken = set(self.status()["changed_upstream"])

        def is_overtaken(path: str) -> bool:
            return not overtaken.isdisjoint(map(str, (Path(path), *Path(path).parents)))

        return {
            "changes": [
                asdict(change) | {"is_overtaken": bool(overtaken) and is_overtaken(change.path)}
                for change in await changes(self.upper, self._tree)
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
