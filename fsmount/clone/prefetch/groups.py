"""Groups of blobs that git reads together, shown to the rule as directories that no mount has."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from cas.tree import Deferred, Directory, Entry, File, FixedDirectory, Prefetcher
from fsmount.clone.prefetch.versions import Version
from fsmount.view.nodes import Node

_DEEPEST = 64
_NAME_BYTES = 200  # Of a file's own name, after its number.


class Absent(Deferred):
    """A blob that git would fetch for itself. It is only ever guessed, and never read."""

    __slots__ = ("fetcher", "key")
    mode, mtime_ns, size, is_link = 0o644, 0, None, False

    def __init__(self, fetcher: Prefetcher[Any], key: bytes) -> None:
        self.fetcher, self.key = fetcher, key

    @property
    def weight(self) -> int:
        return 0

    def peek(self) -> None:
        return None

    async def resolve(self) -> File:
        raise NotImplementedError


class BlobGroup:
    """Knows the place of each of its blobs, both in the history and in its own directory."""

    def __init__(
        self,
        title: bytes = b"",
        members: Iterable[tuple[bytes, Version]] = (),
        entry_of: Callable[[Version], Entry] | None = None,
    ) -> None:
        """Each member has a path in the directory. The rule tells types by its suffix."""
        self.versions: dict[str, Version] = {}
        self._paths: dict[str, list[bytes]] = {}
        nested: dict[bytes, Any] = {}
        for path, version in members:
            *parents, name = names = path.split(b"/", _DEEPEST)
            folder = nested
            for parent in parents:
                folder = folder.setdefault(parent, {}) if isinstance(folder, dict) else None
            if entry_of and isinstance(folder, dict) and name not in folder and b"/" not in name:
                folder[name] = entry_of(version)
                self.versions.setdefault(version.id, version)
                self._paths.setdefault(version.id, names)
        self._top = Node(Node(None, b"", FixedDirectory({})), title, _Top(_entries(nested)))

    def places_of(self, object_id: str) -> list[Node]:
        """Returns the blob's node, if it is in the group."""
        node = self._top
        for name in self._paths.get(object_id, ()):
            assert isinstance(node.entry, _Level)
            node = Node(node, name, node.entry.entries[name])
        return [] if node is self._top else [node]


class _Level(FixedDirectory):
    def __init__(self, entries: Mapping[bytes, Entry]) -> None:
        super().__init__(entries)
        self.entries = entries


class _Top(_Level):
    may_be_guessed = False  # So that no group reaches above it.


def _entries(folder: Mapping[bytes, Any]) -> dict[bytes, Entry | Directory]:
    return {n: _Level(_entries(e)) if isinstance(e, dict) else e for n, e in folder.items()}


def in_turn(versions: Iterable[Version]) -> list[tuple[bytes, Version]]:
    """Names each blob once, so that a listing keeps their order and their types."""
    firsts: dict[str, Version] = {}
    for each in versions:
        firsts.setdefault(each.id, each)
    return [
        (b"%06d %b" % (number, each.path.rpartition(b"/")[2][-_NAME_BYTES:]), each)
        for number, each in enumerate(firsts.values())
    ]
