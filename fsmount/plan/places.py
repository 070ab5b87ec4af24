"""Where clones and Bazel's outputs are kept and mounted, unless the user says otherwise."""

import os
import re
from hashlib import sha256
from pathlib import Path

import platformdirs

from cas.sources.spec import SourceSpec
from cas.util.text import without_user
from fsmount.plan.kinds import CLONE

CLONE_FOLDER = "clone"  # In a `--writable` directory.


def clones_folder() -> Path:
    return _folder("clones")


def trees_folder() -> Path:
    """The mount points of configs' children are in this."""
    return _folder("trees")


def holds_clone(writable: Path) -> bool:
    return os.path.isdir(writable / CLONE_FOLDER)


def descriptor_in(mount_point: Path) -> int | None:
    """Returns N for /dev/fd/N, which stands for a FUSE device that has been mounted."""
    match = re.fullmatch(r"/dev/fd/([0-9]{1,9})", str(mount_point))
    return match and int(match[1])


def default_writable(kind: str, name: str, mount_point: Path, source: SourceSpec) -> Path:
    return _place(
        clones_folder() if kind == CLONE else _folder("outputs"), name, mount_point, source
    )


def child_mount_point(name: str, config: Path, source: SourceSpec) -> Path:
    return _place(trees_folder(), name, config.resolve(), source)


def _folder(name: str) -> Path:
    return platformdirs.user_data_path("fsmount") / name


def _place(folder: Path, name: str, user: Path, source: SourceSpec) -> Path:
    """Each source has its own for each `user`, a mount point or a config. A login may change."""
    url = without_user(source.text).rstrip("/")
    key = sha256(os.fsencode(f"{user}\0{name}\0{url}")).hexdigest()[:12]
    return folder / f"{name[:50]}-{key}"
