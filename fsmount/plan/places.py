"""Where clones and Bazel's outputs are kept and mounted, unless the user says otherwise."""

import os
from hashlib import sha256
from pathlib import Path

import platformdirs

from cas.sources.spec import SourceSpec
from cas.util.text import without_user
from fsmount.plan.kinds import CLONE

CLONE_FOLDER = "clone"  # In a `--writable` directory.


def default_writable(kind: str, name: str, mount_point: Path, source: SourceSpec) -> Path:
    return _place("clones" if kind == CLONE else "outputs", name, mount_point, source)


def child_mount_point(name: str, config: Path, source: SourceSpec) -> Path:
    return _place("trees", name, config.resolve(), source)


def _place(folder: str, name: str, user: Path, source: SourceSpec) -> Path:
    """Each source has its own for each `user`, a mount point or a config. A login may change."""
    url = without_user(source.text).rstrip("/")
    key = sha256(os.fsencode(f"{user}\0{name}\0{url}")).hexdigest()[:12]
    return platformdirs.user_data_path("fsmount") / folder / f"{name[:50]}-{key}"
