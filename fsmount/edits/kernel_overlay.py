"""The kind of mount in which the tree is on DIR/lower, and the kernel lays the edits over it."""

import logging
import os
import shutil
import subprocess
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

import trio

from cas.errors import CasError, explained
from cas.fetching.ledger import Ledger
from cas.util.text import printable
from cas.util.threads import run_blocking, run_to_end
from fsmount.edits import marks
from fsmount.edits.base import Base, open_base
from fsmount.edits.daemon_overlay import DaemonOverlay
from fsmount.edits.data_dir import PARTS, DataDir, is_private, open_data_dir
from fsmount.edits.editing import Editing, editing
from fsmount.edits.preparation import make_ready
from fsmount.edits.reserve import FULL
from fsmount.edits.state import DAEMON, KERNEL
from fsmount.fs.kind import MountKind, MoveSources, OpenContent, Results
from fsmount.fs.operations import Operations
from fsmount.mounts.table import Mount, detach, label_beneath, list_mounts
from fsmount.plan.settings import Plan

log = logging.getLogger(__name__)

_WATCH_SECONDS = 1.0


class KernelOverlay(Editing):
    """A writable mount for root, in which the daemon serves only the tree beneath the edits."""

    def __init__(self, plan: Plan, base: Base, nursery: trio.Nursery) -> None:
        operations = Operations(base.content, is_overlaid=True)
        super().__init__(plan, base, nursery, operations)
        self.journal = operations.journal

    @classmethod
    @asynccontextmanager
    async def open(cls, plan: Plan, open_content: OpenContent) -> AsyncIterator[MountKind]:
        if os.geteuid() != 0:
            raise CasError("only root can use the kernel's overlay; leave --overlay out")
        async with open_data_dir(plan) as data:
            base = await open_base(data, open_content)
            await make_ready(base, await _choose(plan, data), may_fall_back=not plan.overlay)
            kind = cls if base.state.overlay == KERNEL else DaemonOverlay
            async with editing(partial(kind, plan, base)) as mount:
                yield mount

    @classmethod
    @asynccontextmanager
    async def resume(cls, plan: Plan, open_content: OpenContent) -> AsyncIterator[MountKind]:
        """The overlay is in use, so nothing in the edits may be converted or carried over."""
        async with open_data_dir(plan, is_mounted=True) as data:
            base = await open_base(data, open_content)
            if base.state.is_whole:  # A daemon that failed has closed it.
                base.state.is_whole = False
                await base.writer.save()
            async with editing(partial(cls, plan, base)) as mount:
                yield mount

    def attachment(self) -> tuple[Path, str]:
        return self._base.data.lower, label_beneath(self.plan.mount_point)

    async def start(self, nursery: trio.Nursery, mount: Mount) -> None:
        await nursery.start(_lay_over, mount, self.plan, self.content.past.ledger)

    async def refresh(self, move_sources: MoveSources, results: Results) -> None:
        raise CasError(
            "the tree beneath the kernel's overlay holds still; "
            "mount it again to change it, or mount with --overlay daemon"
        )


async def _choose(plan: Plan, data: DataDir) -> str:
    """Returns the kernel's overlay wherever it works and is as private as the mount should be."""
    look = partial(_exposure, data, plan.mount_point)
    if not plan.allow_other and (exposure := await run_blocking(look)):
        log.log(
            logging.WARNING if plan.overlay else logging.INFO,
            "using the daemon's overlay, as %s, and the kernel's cannot keep them out; "
            "for that one, add --allow-other or mount in a directory of mode 700",
            exposure,
        )
        return DAEMON
    problem = await _kernel_problem(data.path)
    if problem and plan.overlay:
        raise CasError(problem)
    return DAEMON if problem else KERNEL


def _exposure(data: DataDir, mount_point: Path) -> str | None:
    """Says how other users would get at the kernel's overlay. Blocks on the disk.

    It reads the tree and the edits with our rights, whoever asks, and checks only the modes that
    it shows. Any program in the mount can change those, so the guard has to be outside it.
    """
    if data.upper.is_exposed:
        return f"others own {printable(str(data.path))}"
    if not any(each.exists() and is_private(each) for each in mount_point.parents):
        return f"other users can enter {printable(str(mount_point.parent))}"
    return None


async def _lay_over(
    tree: Mount,
    plan: Plan,
    ledger: Ledger,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Keeps the overlay mounted. If someone else unmounts it, the tree goes too."""

    def find_overlay() -> Mount | None:
        return next((m for m in list_mounts() if m.device == tree.device and m.lower), None)

    try:
        if not ledger.is_inherited:
            await _mount(tree.path.parent, plan.mount_point, noexec=plan.noexec)
        task_status.started()
        while find_overlay():  # noqa: ASYNC110  trio cannot wait for the table to change.
            await trio.sleep(_WATCH_SECONDS)
        with suppress(CasError):
            await run_blocking(lambda: detach(tree, lazy=True))
    finally:
        if not ledger.outlives_us and (overlay := find_overlay()):
            with trio.CancelScope(shield=True), suppress(CasError):
                await run_blocking(lambda: detach(overlay, lazy=True))


async def _mount(folder: Path, mount_point: Path, *, noexec: bool = False) -> None:
    # Relative names, since these options have no way to quote a comma or a colon.
    options = "noexec," * noexec + "nosuid,nodev,lowerdir=lower,upperdir=upper,workdir=work"
    # Only with the first can a directory of the tree be renamed, and not every kernel may.
    for extra in (",redirect_dir=on", ""):
        done = await trio.run_process(
            ["mount", "-t", "overlay", "-o", options + extra, "fsmount", mount_point],
            cwd=folder,
            stdout=subprocess.DEVNULL,
            capture_stderr=True,
            check=False,
        )
        if done.returncode == 0:
            return
    said = done.stderr.decode(errors="replace").partition("\n")[0]
    raise CasError(f"cannot mount the kernel's overlay ({said}); try --overlay daemon")


async def _kernel_problem(folder: Path) -> str | None:
    """Tries the overlay on empty directories. It fails, for one, if `folder` is on an overlay."""
    trial = folder / "work" / "trial"
    await run_blocking(_remove_trial, trial)
    try:
        for name in (*PARTS, "top"):
            await run_blocking(os.makedirs, trial / name)
        await run_blocking(_check_marking, trial / "lower")
        await _mount(trial, trial / "top")
    except CasError as error:
        return str(error)
    except OSError as error:
        return None if error.errno in FULL else str(explained(error))
    finally:
        await run_to_end(_remove_trial, trial)
    return None


def _check_marking(directory: Path) -> None:
    """In a user namespace the overlay mounts, but cannot mark a directory as emptied or renamed."""
    try:
        os.setxattr(directory, marks.KERNEL_OPAQUE, b"y")
    except PermissionError:
        raise CasError(
            "the kernel's overlay needs 'trusted.' attributes, which root may not set here, "
            "as in a user namespace; try --overlay daemon"
        ) from None


def _remove_trial(trial: Path) -> None:
    if os.path.ismount(trial / "top"):
        detach(Mount(trial / "top", "", 0), lazy=True)
    shutil.rmtree(trial, ignore_errors=True)
