"""What the daemon needs from each kind of mount.

It is light to import, as the filesystem is imported while the source's origin is waited for.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

import trio

from fsmount.mounts.control import Message
from fsmount.mounts.table import Mount
from fsmount.plan.kinds import KINDS
from fsmount.plan.settings import Plan
from fsmount.workspace.mounted_source import MountedSource, OwnSources
from fsmount.workspace.workspace import Workspace

if TYPE_CHECKING:
    from fsmount.fs.filesystem import Filesystem
    from fsmount.fs.handover.inheritance import Inheritance
    from fsmount.fs.handover.journal import Journal
    from fsmount.fs.history.dating import Dating
    from fsmount.view.view import View
    from fsmount.workspace.profiles import Profiles

Results = Mapping[str, Message]  # What a refresh reports of each source, by its name.
MoveSources = Callable[[], Awaitable[None]]


class Content(NamedTuple):
    """The sources of a mount once they are open, with the view and the times of their tree."""

    workspace: Workspace
    view: "View"
    dating: "Dating"
    profiles: "Profiles | None"
    past: "Inheritance"


class OpenContent(Protocol):
    async def __call__(
        self, times_file: Path | None = None, own_sources: OwnSources | None = None
    ) -> Content:
        """Opens the plan's sources. `own_sources` take the place of some kinds of source."""


class MountKind(ABC):
    """One mount of some kind: its filesystem, its own tasks, its status and its commands."""

    journal: "Journal | None" = None  # Only a kind that has one outlives its daemon.

    def __init__(self, plan: Plan, content: Content, filesystem: "Filesystem") -> None:
        self.plan = plan
        self.content = content
        self.filesystem = filesystem

    @classmethod
    @abstractmethod
    def open(
        cls, plan: Plan, open_content: OpenContent
    ) -> AbstractAsyncContextManager["MountKind"]:
        """Opens what this kind keeps on the disk, and then the content. Nothing is mounted yet."""

    @classmethod
    def resume(
        cls, plan: Plan, open_content: OpenContent
    ) -> AbstractAsyncContextManager["MountKind"]:
        """As `open`, under a mount that an earlier daemon made, which it must not touch."""
        return cls.open(plan, open_content)

    def attachment(self) -> tuple[Path, str]:
        """Returns where the filesystem is to be mounted, and its name in the kernel's table."""
        return self.plan.mount_point, self.plan.label

    async def start(self, nursery: trio.Nursery, mount: Mount) -> None:  # noqa: B027  Some have none.
        """Starts this kind's tasks once requests are answered. Returns when the mount is usable."""

    def instructions(self) -> list[str]:
        """Returns what the user has to be told as the mount becomes usable."""
        services = self.content.workspace.mounts_status()["outputs"]
        return ["\n".join(each["bazelrc"]) for each in services]

    def status(self) -> Message:
        return self.content.workspace.mounts_status()

    def source_status(self, source: MountedSource) -> Message:
        return source.status()

    async def refresh(self, move_sources: MoveSources, results: Results) -> None:
        await move_sources()

    async def answer(self, request: Message) -> Message | None:
        """Returns None for a command that this kind leaves to the daemon."""
        return None


def class_of(kind: str) -> type[MountKind]:
    module, _, name = KINDS[kind][1].rpartition(".")
    found: type[MountKind] = getattr(import_module(module), name)
    return found
