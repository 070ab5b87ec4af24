"""The kernel's table of mounts. Nothing here touches a mount, so a dead one cannot hang it."""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from cas.errors import CasError


@dataclass(frozen=True)
class Mount:
    path: Path
    device: str
    owner: int


def list_mounts() -> list[Mount]:
    mounts = []
    for line in Path("/proc/self/mountinfo").read_bytes().splitlines():
        general, _, specific = line.partition(b" - ")
        if specific.startswith(b"fuse.fsmount "):
            fields = general.split(b" ")
            path = re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), fields[4])
            owner = int(re.findall(rb"user_id=(\d+)", specific)[-1])
            mounts.append(Mount(Path(os.fsdecode(path)), fields[2].decode(), owner))
    return mounts


def find_mount(path: Path) -> Mount | None:
    by_path = {mount.path: mount for mount in list_mounts()}  # The topmost comes last.
    path = path.absolute()
    # Resolving the last component would stat the mount, so that is tried last.
    return by_path.get(Path(os.path.realpath(path.parent), path.name)) or by_path.get(
        Path(os.path.realpath(path))
    )


def detach(mount: Mount, *, lazy: bool) -> None:
    if os.geteuid() == 0:
        command = ["umount", "--no-canonicalize", *(["--lazy"] if lazy else [])]
    else:
        command = ["fusermount3", "-u", *(["-z"] if lazy else [])]
    if shutil.which(command[0]) is None:
        raise CasError(f"cannot unmount {mount.path}: {command[0]} is not installed")
    done = subprocess.run(
        [*command, "--", mount.path], capture_output=True, env={**os.environ, "LC_ALL": "C"}
    )
    if b"busy" in done.stderr.rpartition(b":")[2]:
        raise CasError(f"{mount.path} is in use; close what is open in it, or add --lazy")
    if done.returncode:
        raise CasError(f"cannot unmount {mount.path}: {os.fsdecode(done.stderr).strip()}")
