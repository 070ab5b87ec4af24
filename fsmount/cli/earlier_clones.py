"""What `fsmount clone` does about clones that the user already has."""

import logging
import os
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cas.errors import CasError, InputError, explained
from cas.sources.spec import SourceSpec
from cas.util.text import without_user
from fsmount.clone.catalog import Clone, stored_clones
from fsmount.mounts.preflight import clear_dead_mount, hides_files
from fsmount.plan.kinds import CLONE
from fsmount.plan.places import CLONE_FOLDER, default_writable, holds_clone, trees_folder
from fsmount.plan.settings import Plan

log = logging.getLogger(__name__)


def mention_earlier_clone(plan: Plan) -> None:
    """Names a clone that the user may have meant, whose work would seem lost in a new one."""
    assert plan.source
    place, source = plan.mount_point, plan.source
    if not (found := sorted(_candidates(place, source), reverse=True)):
        return
    *_, clone, url = found[0]
    command = _command_for(clone.directory, url, place)
    is_here = clone.mount_point == place
    if is_here and source.local_path and Path(os.path.realpath(source.local_path)) == place:
        raise InputError(f"{place} is a clone's mount point; run: {command}")
    which = f"the clone that was {'here before' if is_here else f'at {clone.mount_point}'}"
    if hides_files(place, None):
        raise InputError(f"{place} is not empty; for {which}, run: {command}")
    more = f" (see 'fsmount clones' for {len(found) - 1} more)" if len(found) > 1 else ""
    log.warning("this is a new clone; for %s%s, unmount and run: %s", which, more, command)


def _candidates(place: Path, source: SourceSpec) -> Iterator[tuple[bool, float, Clone, str]]:
    """Yields those that were mounted here, and like ones whose mount points have gone.

    The likelier that one is meant, the greater its tuple.
    """
    for clone in stored_clones():
        former = clone.mount_point
        if former is None or former.is_relative_to(trees_folder()):  # A config knows its own.
            continue
        if former == place or not os.path.lexists(former):
            from fsmount.clone.state import State  # Slow to import, and seldom needed.

            with suppress(OSError, CasError):
                url = State.load(clone.directory / CLONE_FOLDER).repository.url
                # A local origin may have moved along with the mount point.
                has_moved = source.local_path and former.name == place.name
                if former == place or has_moved or _bare(url) == _bare(source.text):
                    yield former == place, clone.directory.stat().st_mtime, clone, url


def _bare(url: str) -> str:
    return re.sub(r"^git\+|(/*\.git)?/*$", "", without_user(url))


def _command_for(directory: Path, url: str, place: Path) -> str:
    for each in (url, f"git+{url}"):
        if default_writable(CLONE, place.name, place, SourceSpec(each)).resolve() == directory:
            return shlex.join(["fsmount", "clone", each, str(place)])
    return shlex.join(["fsmount", "clone", url, str(place), "--writable", str(directory)])


@contextmanager
def earlier_clone_set_aside(plan: Plan) -> Iterator[None]:
    """For `--fresh`. It is put back unless a new clone is made, and else removed if it can be."""
    assert plan.writable
    directory = Path(os.path.realpath(plan.writable))
    if not holds_clone(directory):
        yield
        return
    from fsmount.clone import removal

    clear_dead_mount(plan.mount_point)
    if not (directory / CLONE_FOLDER / "0/base.git").is_dir():
        raise InputError(f"{directory} has other things in it; give --writable an empty directory")
    earlier = removal.set_aside(directory)
    try:
        yield
    finally:
        if holds_clone(directory):
            _remove_unless_it_has_work(earlier)
        else:
            if directory.exists():
                with removal.unused(directory):
                    removal.remove(directory)
            removal.move(earlier, directory)


def _remove_unless_it_has_work(directory: Path) -> None:
    from fsmount.cli.clones import work_of
    from fsmount.clone import removal

    try:
        with removal.unused(directory):
            if work := work_of(directory):
                log.warning("the earlier clone is kept in %s, as it has %s", directory, work)
            else:
                removal.remove(directory)
    except (OSError, CasError) as error:
        log.warning("the earlier clone is left in %s: %s", directory, explained(error))
