"""The kernel's table of mounts. Looking in it touches no mount, so a dead one cannot hang it."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cas.errors import CasError

MOUNT_INFO = "/proc/self/mountinfo"
_BENEATH = "beneath-"
_MOUNT_TABLE = "/etc/mtab"


class Mount(NamedTuple):
    """A mount of fsmount's, as the kernel lists it."""

    path: Path
    device: str
    owner: int
    lower: Path | None = None  # Of a writable mount, where its tree is.


def label_beneath(mount_point: Path) -> str:
    """Names the tree under an overlay, by which the overlay is known to be ours."""
    from hashlib import sha256

    return _BENEATH + sha256(os.fsencode(mount_point)).hexdigest()[:16]


def mount_table() -> Iterator[tuple[Path, str, bytes, bytes, bytes]]:
    """Yields the path, device, type, source and options of every mount, ours or not."""
    for line in Path(MOUNT_INFO).read_bytes().splitlines():
        general, _, specific = line.partition(b" - ")
        fields, (kind, source, options) = general.split(b" "), specific.split(b" ", 2)
        yield _unescaped(fields[4]), fields[2].decode(), kind, source, options


def _unescaped(path: bytes) -> Path:
    return Path(os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), path)))


def list_mounts() -> list[Mount]:
    by_label: dict[bytes, Mount] = {}
    mounts: list[Mount] = []
    for path, device, kind, source, options in mount_table():
        if kind == b"fuse.fsmount":
            mounts.append(Mount(path, device, int(re.findall(rb"user_id=(\d+)", options)[-1])))
            if source.startswith(_BENEATH.encode()):
                by_label[source] = mounts[-1]
        elif by_label and kind.endswith((b"overlay", b"overlayfs")):
            tree = by_label.get(label_beneath(path).encode())
            if tree is not None:
                mounts.append(tree._replace(path=path, lower=tree.path))
    return mounts


def visible_mounts() -> list[Mount]:
    """Lists our mounts, except the trees beneath the kernel's overlay."""
    mounts = list_mounts()
    overlaid = {mount.device for mount in mounts if mount.lower}
    return [mount for mount in mounts if mount.lower or mount.device not in overlaid]


def find_mount(path: Path) -> Mount | None:
    by_path = {mount.path: mount for mount in list_mounts()}  # The topmost comes last.
    path = path.absolute()
    # Resolving the last component would stat the mount, so that is tried last.
    return by_path.get(Path(os.path.realpath(path.parent), path.name)) or by_path.get(
        Path(os.path.realpath(path))
    )


def mount_at(path: Path) -> Mount:
    if found := find_mount(path):
        return found
    raise CasError(f"{path} is not an fsmount mount; 'fsmount status' lists them")


def containing_mount(path: Path) -> tuple[Mount, str]:
    """Returns the mount that holds a path, and the path inside that mount."""
    by_path = {mount.path: mount for mount in list_mounts()}
    for candidate in (Path(os.path.abspath(path)), None):
        candidate = candidate or Path(os.path.realpath(path))  # Which may wait for an origin.
        for top in (candidate, *candidate.parents):
            if top in by_path:
                return by_path[top], "/".join(candidate.relative_to(top).parts)
    raise CasError(f"{path} is not in an fsmount mount; 'fsmount status' lists them")


def abort(mount: Mount) -> None:
    """End every request to a mount whose daemon has gone, in case its page storer is stuck."""
    try:
        Path("/sys/fs/fuse/connections", mount.device.partition(":")[2], "abort").write_text("1")
    except OSError:
        if os.geteuid() == 0:
            with suppress(CasError):
                _unmount(["umount", "--no-canonicalize", "--force"], mount.lower or mount.path)


class BusyError(CasError):
    """A program has something open in the mount."""


def unmounting_problem() -> str | None:
    """A bare chroot or container lacks the table in which fusermount3 looks for a mount's owner."""
    if os.geteuid() == 0 or os.path.exists(_MOUNT_TABLE):
        return None
    return (
        f"fusermount3 cannot unmount without {_MOUNT_TABLE}; "
        f"have root run 'ln -s ../proc/self/mounts {_MOUNT_TABLE}'"
    )


def _command(is_lazy: bool) -> list[str]:
    if os.geteuid() == 0:
        return ["umount", "--no-canonicalize", *(["--lazy"] if is_lazy else [])]
    return ["fusermount3", "-u", *(["-z"] if is_lazy else [])]


def how_to_detach(mount: Mount) -> list[tuple[list[bytes], list[str]]]:
    """Returns each of its parts' id, device and path as the table has them, with a command."""
    lines = Path(MOUNT_INFO).read_bytes().splitlines()
    by_path = {_unescaped(fields[2]): fields for fields in (n.split(b" ")[:5:2] for n in lines)}
    paths = filter(None, (mount.path, mount.lower))
    return [(by_path[p], [*_command(True), "--", str(p)]) for p in paths if p in by_path]


def mount_of_descriptor(descriptor: int) -> Mount | None:
    """Returns the mount that a FUSE device serves, if we see it and the kernel tells which."""
    with suppress(OSError):
        about = Path(f"/proc/self/fdinfo/{descriptor}").read_text()
        if match := re.search(r"fuse_connection:\s*(\d+)", about):
            return next((m for m in list_mounts() if m.device == f"0:{match[1]}"), None)
    return None


def detach(mount: Mount, *, lazy: bool) -> None:
    _unmount(_command(lazy), mount.path)
    if mount.lower:
        with suppress(CasError):  # The daemon does the same when it sees the overlay go.
            _unmount(_command(True), mount.lower)


def _unmount(command: list[str], path: Path) -> None:
    import subprocess

    try:
        done = subprocess.run(
            [*command, "--", path], capture_output=True, env={**os.environ, "LC_ALL": "C"}
        )
    except (FileNotFoundError, PermissionError):
        raise CasError(f"cannot unmount {path}: {command[0]} is not installed") from None
    if b"busy" in done.stderr.rpartition(b":")[2]:
        raise BusyError(f"{path} is in use")
    if done.returncode:
        cause = unmounting_problem() or os.fsdecode(done.stderr).strip()
        raise CasError(f"cannot unmount {path}: {cause}")
