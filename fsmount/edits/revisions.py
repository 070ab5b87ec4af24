"""The revisions that a mount's edits were over before, which still have what was moved."""

import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import trio

from cas.errors import CasError, NotFoundError
from cas.sources.resolver import SourceResolver
from cas.sources.source import Revision
from cas.sources.spec import SourceSpec
from cas.tree import Directory, Entry, FixedDirectory
from fsmount.edits.errors import LostError
from fsmount.edits.lower import Lower, origin_node
from fsmount.edits.marks import LowerOrigin
from fsmount.edits.state import EditState, Sources
from fsmount.edits.survey import Edit
from fsmount.plan.lock import exact_source, lock_entry
from fsmount.view.nodes import Node
from fsmount.view.view import View
from fsmount.workspace.workspace import WHOLE, Workspace

_BY_DIGEST = ("cas:", "tree:")
# Of the oldest, which what is long lost needs, and of the latest. Any between them are dropped.
_MOST_AT_EITHER_END = 16


def root_of(workspace: Workspace, instead: dict[str, Directory] | None = None) -> Directory:
    """Returns a root with the sources as they are now, which no later refresh changes."""
    tops = {
        name: mounted.directory.loaded or mounted.directory
        for name, mounted in workspace.sources.items()
    } | (instead or {})
    entries: dict[bytes, Entry] = {os.fsencode(name): top for name, top in tops.items()}
    return tops.get(WHOLE) or FixedDirectory(entries)


def entry_of(source: SourceSpec, revision: Revision) -> dict[str, Any]:
    tree = {"tree_digest": revision.tree_digest} if revision.tree_digest else {}
    return lock_entry(source, revision) | tree


def is_same_tree(entry: dict[str, Any], revision: Revision | None) -> bool:
    """One commit gives its files other fingerprints through a server than without one."""
    now = revision and (revision.tree_digest or revision.id)
    return bool(now == entry.get("tree_digest", entry["revision"]))


def is_same_source(entry: dict[str, Any], source: SourceSpec) -> bool:
    below = (entry.get("qualifiers") or {}).get("directory")
    return (entry.get("source"), below) == (str(source), source.qualifiers.get("directory"))


@dataclass(eq=False)
class EarlierTree:
    """The tree as it was before some of its sources moved."""

    sources: Sources  # Those that moved, as they were.
    tree: Lower | None = None  # Once it is open.
    is_gone: bool = False  # Whether its source has turned out to keep no earlier revisions.
    opening: trio.Lock = field(default_factory=trio.Lock)


class EarlierRevisions:
    """Opens earlier revisions on demand, and keeps each until nothing is known to need it."""

    def __init__(self, state: EditState, workspace: Workspace, view: View) -> None:
        self._state = state
        self._workspace = workspace
        self._view = view
        self._all = [EarlierTree(sources) for sources in state.earlier]
        self._contexts = ExitStack()

    def __bool__(self) -> bool:
        return bool(self._all)

    def close(self) -> None:
        self._contexts.close()

    def add(self, sources: Sources, tree: Lower | None = None) -> EarlierTree:
        self._all.append(added := EarlierTree(sources, tree))
        del self._all[_MOST_AT_EITHER_END:-_MOST_AT_EITHER_END]
        self.keep_only(self._all)
        return added

    def keep_only(self, kept: list[EarlierTree]) -> None:
        self._all, self._state.earlier = kept, [each.sources for each in kept if each.sources]

    async def needed_by(self, needing: list[Edit]) -> list[EarlierTree]:
        """Returns those that have, or may have, the content of one of these edits."""
        return [each for each in list(self._all) if await self._is_needed(each, needing)]

    async def _is_needed(self, earlier: EarlierTree, needing: list[Edit]) -> bool:
        with suppress(CasError):
            for edit in needing:
                assert edit.origin
                if (tree := await self.open(earlier)) is None:
                    return not earlier.is_gone
                if await origin_node(tree, edit.origin, of_directory=edit.is_directory):
                    return True
            return False
        return True

    async def node_of(self, origin: LowerOrigin, *, of_directory: bool) -> Node:
        lost = LostError()
        for earlier in self._all[::-1]:
            try:
                tree = await self.open(earlier)
            except NotFoundError as error:
                lost = LostError(error)
                if of_directory:  # It has no fingerprint to tell it from one that is older still.
                    break
                continue
            if tree and (node := await origin_node(tree, origin, of_directory=of_directory)):
                return node
        raise lost

    async def open(self, earlier: EarlierTree) -> Lower | None:
        """Returns None if there is no way to ask for it."""
        async with earlier.opening:
            if earlier.tree is None and not earlier.is_gone:
                await self._open(earlier)
        return earlier.tree

    async def _open(self, earlier: EarlierTree) -> None:
        tops: dict[str, Directory] = {}
        is_gone = True
        with ExitStack() as exits:
            for name, entry in earlier.sources.items():
                mounted = self._workspace.sources.get(name)
                if not mounted or not (source := _recorded_source(entry, mounted.declared)):
                    is_gone = False  # A later mount may be of that source again.
                    continue
                context = self._workspace.context.branch()
                exits.callback(context.resources.close)
                revision = await SourceResolver(source, context).resolve()
                if revision.is_named(entry["revision"]) or is_same_tree(entry, revision):
                    tops[name] = revision.root
            if tops:
                earlier.tree = Lower(self._view, root_of(self._workspace, tops))
                self._contexts.push(exits.pop_all())
            earlier.is_gone = is_gone and not tops


def _recorded_source(entry: dict[str, Any], source: SourceSpec) -> SourceSpec | None:
    """Returns the source of an entry, unless our credentials would go to another address."""
    if source.remote and "tree_digest" in entry:
        return SourceSpec(f"cas:{entry['tree_digest']}", source.remote)
    if is_same_source(entry, source):
        exact = exact_source(entry, source)
        is_of_origin = "vcs.commit" in (entry.get("exact_qualifiers") or {})
        return replace(exact, remote=None) if is_of_origin else exact
    text = str(entry.get("exact_source") or entry.get("source"))
    return SourceSpec(text, source.remote) if text.startswith(_BY_DIGEST) else None
