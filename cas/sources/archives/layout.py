"""Puts an archive's members where extracting them in order would."""

from typing import Generic

from cas.clients.reapi.builder import Folder, Leaf
from cas.clients.reapi.directories import DirectoryAttributes
from cas.errors import InputError
from cas.sources.archives.members import check_count
from cas.tree import MAX_DEPTH, Symlink, check_name
from cas.util.text import quoted

_MAX_LINKS = 40


class Layout(Generic[Leaf]):
    """The tree that grows as members are added. No member may leave it."""

    def __init__(self) -> None:
        self.root: Folder[Leaf] = Folder()
        self._count = 0
        self._last: tuple[bytes, Folder[Leaf]] | None = None

    def add_directory(self, path: bytes, mode: int, mtime_ns: int) -> None:
        folder, name = self._place(path)
        if not name:
            return
        if not isinstance(directory := folder.get(name), Folder):
            self._put(folder, name, directory := Folder())
        directory.attributes = DirectoryAttributes.of(mode, mtime_ns)

    def add(self, path: bytes, leaf: Leaf | Symlink) -> None:
        folder, name = self._place(path)
        existing = folder.get(name)
        if not name or (isinstance(existing, dict) and existing):
            raise InputError(f"{quoted(path)} is both a file and a directory")
        self._put(folder, name, leaf)

    def add_hard_link(self, path: bytes, target: bytes) -> None:
        folder, name = self._place(target)
        leaf = folder.get(name)
        if leaf is None or isinstance(leaf, Folder):
            raise InputError(
                f"{quoted(path)} links to {quoted(target)}, which is not an earlier file"
            )
        self.add(path, leaf)

    def _put(self, folder: Folder[Leaf], name: bytes, entry: Leaf | Symlink | Folder[Leaf]) -> None:
        check_name(name)
        self._count += 1
        check_count(self._count)
        if name in folder:
            self._last = None
        folder[name] = entry

    def _place(self, path: bytes) -> tuple[Folder[Leaf], bytes]:
        """The directory of `path`, made if need be, and the name in it: none for the root."""
        parent, _, name = path.rpartition(b"/")
        if self._last and self._last[0] == parent and name not in (b"", b".", b".."):
            return self._last[1], name
        # As in tar and unzip, a leading slash is dropped.
        names = [each for each in path.split(b"/") if each not in (b"", b".")]
        if b".." in names:
            raise InputError(f"the member {quoted(path)} would leave the tree")
        folder = self._descend(names[:-1], path)
        if name not in (b"", b"."):
            self._last = parent, folder
        return folder, names[-1] if names else b""

    def _descend(self, names: list[bytes], path: bytes) -> Folder[Leaf]:
        folder, pending, depth, links = self.root, names[::-1], 0, 0
        while pending:
            name = pending.pop()
            if name not in folder:
                self._put(folder, name, Folder())
            entry = folder[name]
            if isinstance(entry, Symlink):
                # tar writes through a link only if that cannot lead anywhere else.
                steps = [each for each in entry.target.split(b"/") if each not in (b"", b".")]
                links += 1
                if entry.target.startswith(b"/") or b".." in steps or links > _MAX_LINKS:
                    raise InputError(f"the member {quoted(path)} would leave the tree by a symlink")
                pending += reversed(steps)
            elif isinstance(entry, Folder):
                folder, depth = entry, depth + 1
                if depth > MAX_DEPTH:
                    raise InputError(f"directories are nested deeper than {MAX_DEPTH}")
            else:
                raise InputError(f"the member {quoted(path)} lies below a file")
        return folder
