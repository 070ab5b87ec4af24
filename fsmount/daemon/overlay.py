"""`--writable DIR`: the tree is mounted on DIR/lower, and an overlay of it on the mount point."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import trio

from cas.errors import CasError, InputError
from cas.util.locks import locked
from cas.util.threads import run_blocking
from fsmount.daemon.mounts import Mount, detach, list_mounts
from fsmount.daemon.preflight import clear_dead_mount

_PARTS = ("upper", "work", "lower")
_WATCH_SECONDS = 1.0


@contextmanager
def prepared(folder: Path, mount_point: Path, *, allow_other: bool) -> Iterator[Path]:
    """Yields where to mount the tree. No other daemon can use `folder` meanwhile."""
    real = Path(os.path.realpath(folder))
    if real.is_relative_to(mount_point) or mount_point.is_relative_to(real):
        raise InputError("--writable and the mount point must not be inside each other")
    real.mkdir(parents=True, exist_ok=True)
    busy = CasError(f"{folder} holds the edits of another mount; unmount that first")
    with locked(real, or_raise=busy):
        names = set(os.listdir(real)) - {"lost+found"}
        if "upper" not in names and names - set(_PARTS):
            raise InputError(f"{folder} has other things in it; give --writable an empty directory")
        clear_dead_mount(real / "lower")
        for name in _PARTS:
            (real / name).mkdir(mode=0o700, exist_ok=True)
        # An overlay reads the tree with our rights, whoever asks. Its root has this mode.
        (real / "upper").chmod(0o755 if allow_other else 0o700)
        yield real / "lower"


async def lay_over(
    tree: Mount,
    mount_point: Path,
    allow_other: bool,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Keeps the overlay mounted. If someone else unmounts it, the tree goes too."""

    def find_overlay() -> Mount | None:
        return next((m for m in list_mounts() if m.device == tree.device and m.lower), None)

    try:
        await _mount(tree, mount_point, allow_other)
        task_status.started()
        while find_overlay():  # noqa: ASYNC110  trio cannot wait for the table to change.
            await trio.sleep(_WATCH_SECONDS)
        with suppress(CasError):
            await run_blocking(lambda: detach(tree, lazy=True))
    finally:
        if overlay := find_overlay():
            with trio.CancelScope(shield=True), suppress(CasError):
                await run_blocking(lambda: detach(overlay, lazy=True))


async def _mount(tree: Mount, mount_point: Path, allow_other: bool) -> None:
    # Relative names, since these options have no way to quote a comma or a colon.
    options = "nosuid,nodev,lowerdir=lower,upperdir=upper,workdir=work"
    commands = []
    if os.geteuid() == 0:
        # Only with the first can a directory of the tree be renamed, and not every kernel may.
        for extra in (",redirect_dir=on", ""):
            commands.append(["mount", "-t", "overlay", "-o", options + extra, "fsmount"])
    if has_fuse_overlay := await run_blocking(lambda: shutil.which("fuse-overlayfs")):
        sharing = ",allow_other" if allow_other else ""
        # To count links it would list every subdirectory, and fail with any one of them.
        commands.append(["fuse-overlayfs", "-o", f"{options},static_nlink{sharing}"])
    said = []
    for command in commands:
        with os.fdopen(os.memfd_create("stderr"), "r+b") as errors:  # A pipe would be held open.
            done = await trio.run_process(
                [*command, mount_point],
                cwd=tree.path.parent,
                stdout=subprocess.DEVNULL,
                stderr=errors,
                check=False,
            )
            if done.returncode == 0:
                return
            said += os.pread(errors.fileno(), 400, 0).decode(errors="replace").splitlines()[-2:]
    remedy = [] if has_fuse_overlay else ["install the package fuse-overlayfs"]
    raise CasError(f"cannot mount the overlay for --writable: {'; '.join(said + remedy)}")
