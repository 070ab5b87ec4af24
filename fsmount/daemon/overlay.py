"""`--writable DIR`: the tree is mounted on DIR/lower, and the kernel's overlay over it."""

import errno
import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import trio

from cas.errors import CasError, InputError, explained
from cas.util.locks import locked
from cas.util.threads import run_blocking
from fsmount.daemon.mounts import Mount, detach, list_mounts
from fsmount.daemon.preflight import clear_dead_mount

_PARTS = ("upper", "work", "lower")
_WATCH_SECONDS = 1.0


@contextmanager
def prepared(folder: Path, mount_point: Path, *, allow_other: bool) -> Iterator[Path]:
    """Yields its real path. No other daemon can use it meanwhile."""
    real = Path(os.path.realpath(folder))
    if real.is_relative_to(mount_point) or mount_point.is_relative_to(real):
        raise InputError("--writable and the mount point must not be inside each other")
    real.mkdir(parents=True, exist_ok=True)
    remedy = "unmount that first, or after --lazy, close what is still open in it"
    busy = CasError(f"{folder} holds the edits of another mount; {remedy}")
    with locked(real, or_raise=busy):
        names = set(os.listdir(real)) - {"lost+found"}
        if "upper" not in names and names - set(_PARTS):
            raise InputError(f"{folder} has other things in it; give --writable an empty directory")
        clear_dead_mount(real / "lower")
        for name in _PARTS:
            (real / name).mkdir(mode=0o700, exist_ok=True)
        # An overlay reads the tree with our rights, whoever asks. Its root has this mode.
        (real / "upper").chmod(0o755 if allow_other else 0o700)
        yield real


async def lay_over(
    tree: Mount,
    mount_point: Path,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Keeps the overlay mounted. If someone else unmounts it, the tree goes too."""

    def find_overlay() -> Mount | None:
        return next((m for m in list_mounts() if m.device == tree.device and m.lower), None)

    try:
        await _mount(tree.path.parent, mount_point)
        task_status.started()
        while find_overlay():  # noqa: ASYNC110  trio cannot wait for the table to change.
            await trio.sleep(_WATCH_SECONDS)
        with suppress(CasError):
            await run_blocking(lambda: detach(tree, lazy=True))
    finally:
        if overlay := find_overlay():
            with trio.CancelScope(shield=True), suppress(CasError):
                await run_blocking(lambda: detach(overlay, lazy=True))


async def _mount(folder: Path, mount_point: Path) -> None:
    # Relative names, since these options have no way to quote a comma or a colon.
    options = "nosuid,nodev,lowerdir=lower,upperdir=upper,workdir=work"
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


async def kernel_problem(folder: Path) -> str | None:
    """Tried on empty directories. It fails, for one, if `folder` is itself on an overlay."""
    if os.geteuid() != 0:
        return "only root can use the kernel's overlay"
    trial = folder / "work" / "trial"
    await run_blocking(partial(_remove_trial, trial))
    try:
        for name in (*_PARTS, "top"):
            await run_blocking(partial(os.makedirs, trial / name))
        await _mount(trial, trial / "top")
    except CasError as error:
        return str(error)
    except OSError as error:
        return None if error.errno == errno.ENOSPC else str(explained(error))
    finally:
        with trio.CancelScope(shield=True):
            await run_blocking(partial(_remove_trial, trial))
    return None


def _remove_trial(trial: Path) -> None:
    if os.path.ismount(trial / "top"):
        detach(Mount(trial / "top", "", 0), lazy=True)
    shutil.rmtree(trial, ignore_errors=True)
