"""The life of a `--writable` directory in one mount, under either overlay."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from pathlib import Path

from cas.errors import CasError
from fsmount.daemon import overlay
from fsmount.daemon.control import Message
from fsmount.edits.layer import Layer
from fsmount.edits.lower import Lower
from fsmount.edits.operations import LayerOperations
from fsmount.edits.survey import differing_paths
from fsmount.edits.upper import Upper
from fsmount.fs.history import History
from fsmount.settings import MountPlan
from fsmount.view.view import View
from fsmount.workspace.workspace import Workspace


@asynccontextmanager
async def editing_in(folder: Path, plan: MountPlan) -> AsyncIterator["Editing"]:
    with (
        overlay.prepared(folder, plan.mount_point, allow_other=plan.allow_other) as real,
        closing(Upper(real)) as upper,
    ):
        yield Editing(plan, real, upper)


class Editing:
    """Opens the directory, and answers the commands that concern edits."""

    def __init__(self, plan: MountPlan, folder: Path, upper: Upper) -> None:
        self._plan = plan
        self.folder = folder
        self.upper = upper
        self.layer: Layer | None = None  # None under the kernel's overlay.

    async def open(
        self, workspace: Workspace, view: View, history: History
    ) -> LayerOperations | None:
        """The operations to mount, unless the kernel lays the edits over a read-only mount."""
        self.upper.recover()
        wanted = self._plan.overlay
        if wanted == "kernel" or (not wanted and await overlay.kernel_can_overlay(self.folder)):
            return None
        lower = Lower(view, workspace.root, history)
        operations = LayerOperations(self.upper, lower, workspace.context)
        self.layer = operations.layer
        return operations

    async def touched(self, token: str) -> Message:
        """The paths touched since `token`. If that is not known, all that differ from the tree."""
        if self.layer is None:
            raise CasError("the kernel's overlay does not tell what is touched")
        paths, now = self.layer.touched.since(token), self.layer.touched.token()
        found = await differing_paths(self.upper) if paths is None else paths
        return {"token": now, "is_known": paths is not None, "paths": list(map(os.fsdecode, found))}
