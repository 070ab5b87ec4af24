"""The tree beneath a clone's edits: the commit, as a checkout has it."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from hashlib import sha256
from pathlib import Path

from cas.fetching.fetcher import Fetcher
from cas.fetching.named_entry import NamedEntry
from cas.sources.git.objects import BLOB
from cas.sources.git.source import GitSource
from cas.tree import Directory, Entry, FixedDirectory, Listing
from fsmount.clone.derived import CheckedOut
from fsmount.clone.served import GitDirectory, text_file
from fsmount.clone.state import Repository
from fsmount.edits.lower import WithOwnEntries

Change = Callable[[Entry | None], Entry]
# By name: what to make of an entry, or the changes within a directory.
Changes = dict[bytes, "Change | Changes"]


class _Changed(Directory):
    """A directory of the commit, with some entries in place of its own."""

    dates_entries = True

    def __init__(self, inner: Directory, changes: Changes, variant: bytes) -> None:
        self._inner = inner
        self._changes = changes
        self._variant = variant

    @property
    def identity(self) -> bytes:
        return self._variant + self._inner.identity

    @property
    def fingerprint(self) -> bytes:
        return self._variant + self._inner.fingerprint

    @property
    def mtime_ns(self) -> int:
        return self._inner.mtime_ns

    async def list(self) -> Listing:
        entries = dict(iter(await self._inner.list()))
        for name, change in self._changes.items():
            if callable(change):
                entries[name] = change(entries.get(name))
            elif isinstance(inner := entries[name], Directory):
                entries[name] = _Changed(inner, change, sha256(self._variant + name).digest())
        return Listing(entries.items())


class _Top(_Changed, WithOwnEntries):
    """The top of the work tree. No damage to the commit keeps git from the user's own commits."""

    async def find_unlisted(self, name: bytes) -> Entry | None:
        return self.own_entries.get(name)


def work_tree(
    top: Repository,
    sources: Mapping[int, GitSource],
    git_directories: Mapping[int, GitDirectory],
    folder: Path,
) -> Directory:
    def tree_of(repository: Repository) -> _Changed:
        source, time_ns = sources[repository.number], repository.commit.time_ns
        checkout, context = source.checkout(repository.commit), source.context
        name = source.transport.name
        dot_git: Entry = git_directories[repository.number]
        if repository is not top:
            way = os.path.relpath(repository.git_place, f"/{repository.path}")
            dot_git = text_file(os.fsencode(f"gitdir: {way}\n"), 0o644, time_ns)
        changes: Changes = {b".git": partial(_instead, dot_git)}
        for path, inner in repository.submodules.items():
            shown = tree_of(inner) if inner else FixedDirectory({}, time_ns)
            _add(changes, path, partial(_instead, shown))
        origin = CheckedOut(name, checkout.blobs, context, repository.settings)
        fetcher = Fetcher(origin, context)
        for attributes, paths in repository.converted.items():
            convert = partial(_converted, fetcher, origin.prefix_for(attributes))
            for path in paths:
                _add(changes, path, convert)
        variant = sha256(os.fsencode(folder / repository.git_directory)).digest()
        if repository is not top:
            return _Changed(checkout.root, changes, variant)
        root = _Top(checkout.root, changes, variant)
        root.own_entries = {b".git": dot_git}
        return root

    return tree_of(top)


def _add(changes: Changes, path: str, change: Change) -> None:
    *directories, name = os.fsencode(path).split(b"/")
    for each in directories:
        inner = changes.setdefault(each, {})
        assert isinstance(inner, dict)
        changes = inner
    changes[name] = change


def _instead(entry: Entry, _: Entry | None) -> Entry:
    return entry


def _converted(fetcher: Fetcher[bytes], prefix: bytes, entry: Entry | None) -> Entry:
    assert isinstance(entry, NamedEntry)
    return NamedEntry(fetcher, prefix + entry.key.removeprefix(BLOB), entry.mode, entry.mtime_ns)
