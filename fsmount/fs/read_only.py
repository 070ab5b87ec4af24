"""The kind of mount that only shows its sources, and follows them as they move."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

import trio

from cas.errors import CasError
from fsmount.fs.kind import MountKind, OpenContent
from fsmount.mounts.control import Message
from fsmount.mounts.table import Mount
from fsmount.plan.settings import Plan

if TYPE_CHECKING:
    from fsmount.fs.operations import Operations


class ReadOnlyMount(MountKind):
    """A mount without `--writable`. Only here can sources be added and removed."""

    filesystem: "Operations"

    @classmethod
    @asynccontextmanager
    async def open(cls, plan: Plan, open_content: OpenContent) -> AsyncIterator[MountKind]:
        content = await open_content()
        from fsmount.fs.operations import Operations

        mount = cls(plan, content, operations := Operations(content, is_overlaid=False))
        mount.journal = operations.journal
        yield mount

    async def start(self, nursery: trio.Nursery, mount: Mount) -> None:
        nursery.start_soon(self.content.workspace.release_removed, self.filesystem.has_let_go_of)

    async def answer(self, request: Message) -> Message | None:
        if request.get("command") in ("diff", "beneath"):
            raise CasError(f"{self.plan.mount_point} is read-only; --writable DIR allows edits")
        return None
