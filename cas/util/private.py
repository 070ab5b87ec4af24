"""Keeps other users of the machine out of what we store. These block on the disk."""

import stat
from pathlib import Path


def make_private(path: Path) -> None:
    """Takes away whatever rights the group and others have."""
    mode = stat.S_IMODE(path.stat().st_mode)
    if mode & 0o077:
        path.chmod(mode & ~0o077)


def private_directory(path: Path) -> None:
    """Makes the directory, or closes one that is there, as a restored backup may be open."""
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    make_private(path)
