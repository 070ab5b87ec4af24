"""A `--writable` directory: its lock, its privacy, what it holds, and the names of its parts."""

import os
import stat
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from cas.errors import CasError, InputError
from cas.util.durable import sync_directory
from cas.util.locks import locked
from cas.util.threads import entered_blocking, run_blocking
from fsmount.edits.syscalls import forced
from fsmount.edits.upper import Upper
from fsmount.mounts.preflight import clear_dead_mount
from fsmount.plan.kinds import CLONE, OUTPUTS
from fsmount.plan.places import CLONE_FOLDER
from fsmount.plan.settings import Plan

PARTS = ("upper", "work", "lower")

_STATE, _OWNERS = "state.json", "outputs.json"
# Releases up to 0.2.0 set the mode of the top at each mount. This file says that it is the user's.
_MODE_IS_KEPT = "mode-kept"
_FIRST_MODE = 0o755


@dataclass(frozen=True)
class DataDir:
    """A `--writable` directory that is open, and that no other daemon can use meanwhile."""

    path: Path  # Without symlinks.
    upper: Upper

    @property
    def lower(self) -> Path:
        """The tree is mounted here for the kernel's overlay."""
        return self.path / "lower"

    @property
    def state_file(self) -> Path:
        return self.path / _STATE

    @property
    def times_file(self) -> Path:
        return self.path / "times.sqlite"

    @property
    def owners_file(self) -> Path:
        return self.path / _OWNERS

    @property
    def clone(self) -> Path:
        """A clone's git directory is in this folder, which is whole or absent."""
        return self.path / CLONE_FOLDER


@asynccontextmanager
async def open_data_dir(plan: Plan, *, is_mounted: bool = False) -> AsyncIterator[DataDir]:
    """Opens the plan's `--writable` directory, without any tree that a dead daemon left in it."""
    async with entered_blocking(_opened(plan)) as data:
        if not is_mounted:
            await run_blocking(clear_dead_mount, data.lower)
        yield data


@contextmanager
def _opened(plan: Plan) -> Iterator[DataDir]:
    """Makes the directory if need be, and closes it to other users. Blocks on the disk."""
    folder = plan.writable
    assert folder
    real = Path(os.path.realpath(folder))
    if real.is_relative_to(plan.mount_point) or plan.mount_point.is_relative_to(real):
        raise InputError("--writable and the mount point must not be inside each other")
    if real.is_relative_to(os.path.realpath(plan.cache_dir)):
        raise InputError(
            "--writable is inside the cache, so deleting the cache would delete what is kept "
            "there; choose another directory"
        )
    made = [each for each in (real, *real.parents) if not each.exists()]
    real.mkdir(mode=0o700, parents=True, exist_ok=True)
    remedy = "unmount that first, or after --lazy, close what is still open in it"
    busy = CasError(f"{folder} holds the edits of another mount; {remedy}")
    with locked(real, or_raise=busy), closing(Upper(real)) as upper:
        names = set(os.listdir(real)) - {"lost+found"}
        _check_content(folder, names, upper, plan.kind)
        with suppress(PermissionError):  # It is another user's.
            real.chmod(stat.S_IMODE(real.stat().st_mode) & ~0o077)
        for name in set(PARTS) - names:
            (real / name).mkdir(mode=0o700)
        upper.open_top(is_exposed=not plan.allow_other and not is_private(real))
        if _MODE_IS_KEPT not in names:
            upper.set_top_mode(_FIRST_MODE | os.stat(upper.at(b"")).st_mode & stat.S_ISGID)
            with suppress(OSError):  # A full disk must not keep its owner from mounting it.
                (real / _MODE_IS_KEPT).touch(0o600)
        if "upper" not in names:
            for each in {real, real.parent, *(each.parent for each in made)}:
                with suppress(PermissionError):  # We may enter it, but not read it.
                    sync_directory(each)
        yield DataDir(real, upper)


def _check_content(folder: Path, names: set[str], upper: Upper, kind: str) -> None:
    """Refuses a directory that has been used for something else."""
    if "upper" not in names:
        if names - set(PARTS):
            raise InputError(f"{folder} has other things in it; give --writable an empty directory")
    elif _OWNERS in names:
        if kind != OUTPUTS:
            raise CasError(f"{folder} holds Bazel's outputs; give --writable another directory")
    elif CLONE_FOLDER in names:
        if kind != CLONE:
            raise CasError(f"{folder} holds a clone; mount it with 'fsmount clone'")
    elif kind == OUTPUTS and (_STATE in names or forced(os.listdir, upper.at(b""))):
        raise InputError(f"{folder} holds edits, not outputs; give --writable an empty directory")
    elif kind == CLONE and forced(os.listdir, upper.at(b"")):
        raise InputError(f"{folder} holds edits, but no clone; choose another --writable")


def is_private(directory: Path) -> bool:
    """Whether no other user can enter it, or open it up. The group's bits cover any ACL."""
    status = directory.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IXGRP | stat.S_IXOTH)
