"""Removes a clone's directory, or moves it out of a new clone's way. All of it blocks."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from cas.errors import CasError
from cas.util.deep_paths import call_at, paths_below, remove_tree
from cas.util.durable import sync_directory
from cas.util.locks import locked
from fsmount.clone import catalog
from fsmount.plan.places import CLONE_FOLDER

_REMOVING = "removing"
# Whatever else is in a `--writable` directory is the user's. The clone's folder goes last.
_OURS = (
    *("upper", "work", "lower", "mode-kept", "converting", "state.json*", "times.sqlite*"),
    *(".*.draft", f"{CLONE_FOLDER}.new", CLONE_FOLDER),
)


@contextmanager
def unused(directory: Path) -> Iterator[None]:
    """Keeps any daemon from opening the clone meanwhile, and raises if one has it open."""
    remedy = "unmount it, or after --lazy, close what is still open in it"
    with locked(directory, or_raise=CasError(f"the clone in {directory} is in use; {remedy}")):
        yield


def is_partly_removed(directory: Path) -> bool:
    return os.path.lexists(directory / CLONE_FOLDER / _REMOVING)


def remove(directory: Path) -> None:
    """After a kill, the clone is still listed, but no mount takes what is left for all of it."""
    folder = directory / CLONE_FOLDER
    if folder.is_dir():
        if not is_partly_removed(directory) and (directory / "upper").is_dir():
            (directory / "upper").chmod(0o700)
            (directory / "upper").rename(folder / _REMOVING)
            sync_directory(directory)
        for path, is_directory in paths_below(folder):
            if is_directory:
                with suppress(OSError):  # Such as Go's modules, which are read-only.
                    call_at(os.chmod, path, 0o700)
        for each in sorted(folder.iterdir(), key=lambda path: path.name == _REMOVING):
            _remove(each)
    for pattern in _OURS:
        for each in directory.glob(pattern):
            _remove(each)
    catalog.forget(directory)
    with suppress(OSError):
        directory.rmdir()


def _remove(path: Path) -> None:
    if path.is_symlink() or not path.is_dir():
        return path.unlink()
    remove_tree(path)
    if path.exists():
        raise CasError(f"cannot remove all of {path}; it may have another user's files")
    return None


def set_aside(directory: Path) -> Path:
    """Returns its new path, which has a number added."""
    names = (directory.with_name(f"{directory.name}.{number}") for number in count(1))
    move(directory, target := next(each for each in names if not os.path.lexists(each)))
    return target


def move(directory: Path, target: Path) -> None:
    with unused(directory):
        catalog.remember(target)
        directory.rename(target)
        sync_directory(target.parent)
        catalog.forget(directory)
