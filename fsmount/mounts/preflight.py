"""What mounting needs from the machine. Each check returns its problem and remedy, or None."""

import errno
import os
import re
import stat
import threading
from contextlib import suppress
from pathlib import Path

from cas.errors import CasError
from fsmount.mounts.control import ask
from fsmount.mounts.table import Mount, abort, detach, find_mount, mount_table

_DEVICE = "/dev/fuse"
_PROBE_SECONDS = 2.0
_FUSE_CONF = Path("/etc/fuse.conf")
_APPARMOR_PROFILE = "/etc/apparmor.d/fusermount3"
_WINDOWS_DRIVES = (0x01021997, 0x53464846)  # The numbers of 9p, and of WSL 1's own file system.


class AlreadyMountedError(CasError):
    pass


def device_problem() -> str | None:
    try:
        os.close(os.open(_DEVICE, os.O_RDWR))
    except PermissionError:
        return f"this user may not open {_DEVICE}; have root run 'chmod 666 {_DEVICE}'"
    except OSError as error:
        return (
            f"FUSE is not available ({_DEVICE}: {error.strerror}); "
            f"run 'modprobe fuse', or start the container with '--device {_DEVICE}'"
        )
    return None


def helper_problem() -> str | None:
    import shutil

    if os.geteuid() == 0 or shutil.which("fusermount3"):
        return None
    return "fusermount3 is not installed; install the package fuse3"


def allow_other_problem() -> str | None:
    if os.geteuid() == 0:
        return None
    try:
        if re.search(rb"(?m)^\s*user_allow_other\s*(#|$)", _FUSE_CONF.read_bytes()):
            return None
    except PermissionError:
        return None  # fusermount3 can read it, and will say.
    except OSError:
        pass
    return f"--allow-other needs the line 'user_allow_other' in {_FUSE_CONF}"


def outer_mount_problem(path: Path) -> str | None:
    """fusermount3 runs as root, whom a FUSE mount keeps out like any other user."""
    around = [each for each in mount_table() if path.is_relative_to(each[0]) and each[0] != path]
    for outer, _, kind, _, options in around:
        is_fuse = kind.partition(b".")[0] == b"fuse"
        if os.geteuid() and is_fuse and b"allow_other" not in options.split(b","):
            option = "--allow-other" if kind == b"fuse.fsmount" else "-o allow_other"
            return (
                f"{path} is inside the mount {outer}, which fusermount3 may not enter; "
                f"mount that one with {option}, or choose a place outside it"
            )
    return None


def cause_of_refusal(path: Path, said: str) -> str:
    """Explains what libfuse or fusermount3 has `said` on failing to mount at `path`."""
    if forbidden := re.search(r"filesystem type (0x[0-9a-f]+) is forbidden", said):
        if int(forbidden[1], 16) in _WINDOWS_DRIVES:
            return (
                "fusermount3 does not mount on a shared drive, such as Windows's in WSL; "
                "choose a place on the Linux disk, such as in your home directory"
            )
        around = [each for each in mount_table() if path.is_relative_to(each[0])]
        _, _, kind, _, _ = max(reversed(around), key=lambda each: len(each[0].parts))
        return (
            f"fusermount3 does not mount on a file system of type {os.fsdecode(kind)}; "
            "choose a place on another, such as in your home directory"
        )
    if "fusermount3: mount failed: Permission denied" in said and os.path.exists(_APPARMOR_PROFILE):
        return (
            f"permission denied, most likely by the AppArmor profile {_APPARMOR_PROFILE}, which "
            "allows mounts below your home directory, /mnt, /media, /tmp and "
            f"/run/user/{os.getuid()}"
        )
    return f"{said}; try 'fsmount doctor'"


def prepare_mount_point(path: Path, *, allow_other: bool, may_be_absent: bool = False) -> None:
    """Raises unless all is in order. A mount whose daemon has died is cleared away."""
    problem = helper_problem() or device_problem() or (allow_other and allow_other_problem())
    if problem := problem or outer_mount_problem(path):
        raise CasError(problem)
    clear_dead_mount(path)
    try:
        if not stat.S_ISDIR(path.stat().st_mode):
            raise CasError(f"the mount point {path} is not a directory")
    except FileNotFoundError:
        if not may_be_absent:
            raise CasError(f"the mount point {path} does not exist; create it with mkdir") from None
    except OSError as error:
        raise CasError(f"cannot use {path} as the mount point: {error.strerror}") from None


def hides_files(mount_point: Path, source: Path | None) -> bool:
    """Whether a mount would hide files. That of a directory on itself shows them."""
    if source is None or Path(os.path.realpath(source)) != mount_point:
        with suppress(OSError), os.scandir(mount_point) as entries:
            return any(entries)
    return False


def clear_dead_mount(path: Path) -> None:
    if mount := find_mount(path):
        if not is_dead(mount):
            raise AlreadyMountedError(
                f"{mount.path} is already mounted; run 'fsmount unmount' on it first"
            )
        abort(mount)
        if find_mount(path) == mount or mount.lower:
            detach(mount, lazy=True)


def is_dead(mount: Mount) -> bool:
    """Whether its daemon has gone, or has no control socket and does not answer."""
    errors: list[int | None] = []

    def probe() -> None:
        try:
            os.statvfs(mount.lower or mount.path)  # Unlike stat, never answered from a cache.
        except OSError as error:
            errors.append(error.errno)

    thread = threading.Thread(target=probe, daemon=True)
    thread.start()
    thread.join(_PROBE_SECONDS)
    if thread.is_alive():
        return mount.owner == os.getuid() and ask(mount, {"command": "status"}) is None
    return bool({errno.ENOTCONN, errno.ECONNABORTED}.intersection(errors))
