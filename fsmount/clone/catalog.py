"""Finds the user's clones, mounted or not.

Most are in one folder. One that `--writable` keeps elsewhere gets a symlink in another.
"""

import json
import os
import re
import shlex
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from cas.errors import CasError
from cas.util.documents import read_json
from cas.util.durable import write_whole
from fsmount.logs import log_path
from fsmount.mounts.control import ask
from fsmount.mounts.table import visible_mounts
from fsmount.plan.places import CLONE_FOLDER, clones_folder, holds_clone

_FORMAT = 1
_RECORD = f"{CLONE_FOLDER}/mount.json"
_MOST_RECORD_BYTES = 1 << 20


class Clone(NamedTuple):
    """A clone's `--writable` directory, and where it is or was last mounted, if that is known."""

    directory: Path
    mount_point: Path | None
    is_mounted: bool = False


def has_record(directory: Path) -> bool:
    """False for a clone that only release 0.2.0 has mounted."""
    return os.path.exists(directory / _RECORD)


def _links_folder() -> Path:
    return clones_folder().with_name("other-clones")


def _link_to(directory: Path) -> Path:
    return _links_folder() / sha256(os.fsencode(directory)).hexdigest()[:16]


def note_mount(directory: Path, mount_point: Path) -> None:
    """Blocks on the disk. A full one must not keep its owner from mounting, so it never raises."""
    with suppress(OSError, CasError):
        if _recorded_mount_point(directory) != mount_point:
            record = {"version": _FORMAT, "mount_point": str(mount_point)}
            write_whole(directory / _RECORD, json.dumps(record).encode(), 0o600)
    remember(directory)


def remember(directory: Path) -> None:
    if directory.parent != Path(os.path.realpath(clones_folder())):
        with suppress(OSError):
            _links_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            _link_to(directory).symlink_to(directory)


def forget(directory: Path) -> None:
    with suppress(OSError):
        _link_to(directory).unlink()


def clone_in(directory: Path) -> Clone:
    mount_point = None
    with suppress(CasError):
        mount_point = _recorded_mount_point(directory) or _mount_point_in_hook(directory)
    return Clone(directory, mount_point)


def _recorded_mount_point(directory: Path) -> Path | None:
    """Returns None if the record is absent or damaged, and refuses a newer format."""
    try:
        record = read_json(directory / _RECORD, _MOST_RECORD_BYTES)
    except CasError:
        return None
    record.check_format("version", _FORMAT)
    path = record.values.get("mount_point")  # It need not be valid Unicode.
    return Path(path) if isinstance(path, str) else None


def _mount_point_in_hook(directory: Path) -> Path | None:
    """Release 0.2.0 kept it only as the last word of the monitor's command."""
    with suppress(OSError, ValueError):
        settings = os.fsdecode((directory / CLONE_FOLDER / "git/fsmount.config").read_bytes())
        if found := re.search(r'\tfsmonitor = "(exec .*)"\n', settings):
            command = re.sub(r"\\(.)", lambda escape: escape[1].replace("n", "\n"), found[1])
            return Path(shlex.split(command)[-1])
    return None


def stored_clones() -> list[Clone]:
    """Asks no daemon, and so calls none of them mounted."""
    paths = (path for folder in (clones_folder(), _links_folder()) for path in folder.glob("*"))
    return [clone_in(each) for each in {p.resolve() for p in paths if holds_clone(p)}]


def all_clones() -> list[Clone]:
    """Returns them in the order of their mount points."""
    found = {each.directory: each for each in stored_clones()}
    places = {each.mount_point for each in found.values()}
    for mount in visible_mounts():
        # Of a clone that release 0.2.0 keeps elsewhere, this home has only the log.
        is_ours = mount.path in places or os.path.exists(log_path(mount.path))
        with suppress(CasError):
            status = is_ours and mount.owner == os.getuid() and ask(mount, {"command": "status"})
            if status and "git_directory" in status:
                directory = Path(status["writable"]).resolve()
                known = found.get(directory)
                # A bind mount of it is listed too, but later.
                if holds_clone(directory) and not (known and known.is_mounted):
                    found[directory] = Clone(directory, mount.path, is_mounted=True)
    return sorted(found.values(), key=lambda each: (str(each.mount_point), each.directory))
