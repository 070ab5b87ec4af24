"""Puts a clone's git directory among its edits, as `.git`, and brings back one that was removed.

All of it blocks on the disk, and can be repeated after a kill at any point.
"""

import logging
import os
import shutil
from contextlib import suppress
from pathlib import Path

from cas.errors import explained
from cas.util.durable import sync_directory, sync_tree
from fsmount.clone.git_directory import OUR_SETTINGS
from fsmount.clone.state import Repository
from fsmount.edits.data_dir import DataDir
from fsmount.edits.marks import is_whiteout
from fsmount.edits.syscalls import EXCHANGE, rename, status_of

log = logging.getLogger(__name__)

ESSENTIAL = (b"HEAD", b"config", OUR_SETTINGS.encode())  # git never removes these.
_REMOVED = "removed.git"


def dot_git(data: DataDir) -> Path:
    return data.path / "upper/.git"


def put_in_place(data: DataDir, top: Repository) -> None:
    """Call before mounting. Afterwards `clone/git` is a symlink to the git directory."""
    first, removed, target = data.clone / "git", data.clone / _REMOVED, dot_git(data)
    if not first.is_symlink() and first.is_dir():
        for each in top.with_submodules():
            make_work_tree(data, each)
        # The user of an earlier release may have put another repository in the place of ours.
        _move(first, target if _is_free(data) else removed)
    elif removed.exists() and _is_free(data):
        _move(removed, target)
        log.warning(".git had been removed, and is back; 'git status' shows what else was")
    if not first.is_symlink():
        first.symlink_to(os.path.relpath(target, data.clone))
        sync_directory(data.clone)
    if data.upper.has_directory(b"/.git") and (target / OUR_SETTINGS).exists():
        shutil.rmtree(removed, ignore_errors=True)
    elif removed.exists():
        log.warning(".git has been replaced; the clone's own is kept in %s", removed)
    elif _is_free(data):
        log.warning(".git has been moved or removed, and git does not work until it is back")


def make_work_tree(data: DataDir, repository: Repository) -> bool:
    """git stops in a submodule's git directory on the disk unless its work tree is there too.

    Returns False if something else has taken that place.
    """
    place, made = b"", []
    for name in os.fsencode(repository.path).split(b"/")[:-1]:
        place += b"/" + name
        if status_of(data.upper.at(place)) is None:
            os.mkdir(data.upper.at(place))
            os.chmod(data.upper.at(place), 0o755)
            made.append(place)
        elif not data.upper.has_directory(place):
            return False
    for place in made:
        os.utime(data.upper.at(place), ns=(repository.commit.time_ns,) * 2)
    return True


def _is_free(data: DataDir) -> bool:
    """Whether nothing that git could use is called `.git`."""
    if data.upper.has_directory(b"/.git"):
        return not os.path.lexists(dot_git(data) / "HEAD")
    status = status_of(path := data.upper.at(b"/.git"))
    return status is None or is_whiteout(path, status)


def _move(source: Path, target: Path) -> None:
    """What is left of a directory at `target` takes the place of `source`."""
    is_directory = not target.is_symlink() and target.is_dir()
    if not is_directory:
        target.unlink(missing_ok=True)
    is_exchanged = is_directory and source.name == _REMOVED
    rename(bytes(source), bytes(target), EXCHANGE if is_exchanged else 0)
    for each in (target.parent, source.parent):
        sync_directory(each)


def keep_before_removal(data: DataDir) -> None:
    """Gives each file of `.git` a second name outside the mount.

    In the order of a listing or of a glob, an `ESSENTIAL` file comes before any object or ref.
    """
    removed = data.clone / _REMOVED
    draft = removed.with_suffix(".new")
    if not all(os.path.lexists(data.upper.at(b"/.git/" + name)) for name in ESSENTIAL):
        return
    try:
        shutil.rmtree(draft, ignore_errors=True)
        with suppress(shutil.Error):  # Such as a lock that has gone meanwhile.
            shutil.copytree(dot_git(data), draft, symlinks=True, copy_function=os.link)
        sync_tree(draft)
        shutil.rmtree(removed, ignore_errors=True)
        draft.rename(removed)
        sync_directory(data.clone)
    except OSError as error:
        log.warning(".git is being removed, and cannot be kept: %s", explained(error))
