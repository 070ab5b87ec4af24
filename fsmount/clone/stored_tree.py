"""What a clone's mount shows at each path, worked out from its directory without mounting it."""

import hashlib
import os
import stat
from pathlib import Path
from typing import NamedTuple, Self

from cas.sources.git.program import git
from cas.sources.git.tree_object import SUBMODULE_MODE
from fsmount.clone.creation import base_of
from fsmount.clone.state import Repository
from fsmount.edits.directories import Directories
from fsmount.edits.survey import Edit, edits_in

_FILE_MODE, _PROGRAM_MODE = 0o100644, 0o100755
_SHA1_DIGITS = 40


class Shown(NamedTuple):
    """An entry of the mount. Without an id, its content is in the upper directory."""

    mode: int
    id: bytes = b""  # In the commit that was cloned. For a `.git`, the git directory's path.

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode) or self.mode == SUBMODULE_MODE


class _Directory(NamedTuple):
    """The edits in a directory by their names, and the path of the commit that is beneath them."""

    edits: dict[bytes, Edit]
    beneath: bytes | None


class StoredTree:
    """The edits over the commit that was cloned. A place is like /a/b, and empty for the top."""

    def __init__(self, directories: Directories, cloned: dict[bytes, Shown]) -> None:
        self._directories = directories
        self._cloned = cloned
        self._known: dict[bytes, _Directory] = {}

    @classmethod
    async def load(cls, directories: Directories, folder: Path, top: Repository) -> Self:
        cloned = {}
        for each in top.with_submodules():
            prefix = os.fsencode(f"/{each.path}")
            listed = await git(base_of(folder, each.number), "ls-tree", "-rtz", each.commit.tree)
            for line in listed.split(b"\0")[:-1]:
                about, _, path = line.partition(b"\t")
                mode, _, object_id = about.split()
                cloned[prefix + path] = Shown(int(mode, 8), object_id)
            cloned[prefix + b".git"] = Shown(_FILE_MODE, os.fsencode(each.git_directory))
        return cls(directories, cloned)

    async def at(self, place: bytes) -> Shown | None:
        above, _, name = place.rpartition(b"/")
        edits, beneath = await self._directory(above)
        if (edit := edits.get(name)) is None:
            return None if beneath is None else self._cloned.get(beneath + b"/" + name)
        if edit.status is None:
            return None
        if edit.is_stub and edit.origin and (was := self._cloned.get(edit.origin.path or b"")):
            return Shown(
                _PROGRAM_MODE if edit.status.st_mode & stat.S_IXUSR else _FILE_MODE, was.id
            )
        return Shown(edit.status.st_mode)

    def link_at(self, place: bytes, like: bytes) -> Shown:
        """Returns a symlink of the upper directory with its id, by the hash function of `like`."""
        target = os.readlink(self._directories.at(place))
        function = hashlib.sha1 if len(like) == _SHA1_DIGITS else hashlib.sha256
        object_id = function(b"blob %d\0%b" % (len(target), target)).hexdigest()
        return Shown(stat.S_IFLNK, object_id.encode())

    async def has_own_entries(self, place: bytes) -> bool:
        return any(edit.status for edit in (await self._directory(place)).edits.values())

    async def _directory(self, place: bytes) -> _Directory:
        unknown, above = [], place
        while above not in self._known:
            unknown.append(above)
            if not above:
                break
            above = above.rpartition(b"/")[0]
        for each in reversed(unknown):
            self._known[each] = await self._read(each)
        return self._known[place]

    async def _read(self, place: bytes) -> _Directory:
        beneath: bytes | None = b""
        if place:
            above, _, name = place.rpartition(b"/")
            edits, outer = self._known[above]
            if (edit := edits.get(name)) is None:
                return _Directory({}, None if outer is None else outer + b"/" + name)
            if not edit.is_directory:
                return _Directory({}, None)
            beneath = edit.beneath
        found = edits_in(self._directories, place, beneath)
        return _Directory({each.place.rpartition(b"/")[2]: each async for each in found}, beneath)
