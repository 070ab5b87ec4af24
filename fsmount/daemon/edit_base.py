"""Keeps track of which revision the edits are over, and carries them to another."""

import logging
import os
from collections.abc import AsyncIterator, Iterable
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cas.errors import OUTAGES, CasError
from cas.sources.resolver import SourceResolver
from cas.sources.spec import SourceSpec
from cas.tree import Directory, Entry, FixedDirectory
from cas.util.text import printable
from fsmount.config.lock import exact_source, lock_entry
from fsmount.daemon.edit_state import State
from fsmount.edits import upstream
from fsmount.edits.layer import Layer
from fsmount.edits.lower import Lower
from fsmount.edits.survey import Edit, survey
from fsmount.edits.upper import Upper
from fsmount.view.view import View
from fsmount.workspace.mounted_source import MountedSource
from fsmount.workspace.workspace import WHOLE, Workspace

log = logging.getLogger(__name__)

_MOST_WARNINGS = 20
_BY_DIGEST = ("cas:", "tree:")


class Base:
    """Changes `state`, and leaves it to its owner to write that."""

    def __init__(self, upper: Upper, state: State, workspace: Workspace, view: View) -> None:
        self._upper = upper
        self._state = state
        self._workspace = workspace
        self._view = view

    async def edits(self) -> list[Edit]:
        return [edit async for edit in survey(self._upper)]

    def root(self, instead: dict[str, Directory] | None = None) -> Directory:
        """The sources as they are now, which a later refresh leaves as they are."""
        tops = {
            name: mounted.directory.loaded or mounted.directory
            for name, mounted in self._workspace.sources.items()
        } | (instead or {})
        entries: dict[bytes, Entry] = {os.fsencode(name): top for name, top in tops.items()}
        return tops.get(WHOLE) or FixedDirectory(entries)

    def tree(self) -> Lower:
        return Lower(self._view, self.root())

    def note_revisions(self) -> None:
        for name, mounted in self._workspace.sources.items():
            if mounted.revision:
                declared = replace(mounted.declared, written=None)
                self._state.sources[name] = lock_entry(declared, mounted.revision)

    async def note_edits(self, edits: list[Edit], tree: Lower, found: Iterable[Edit] = ()) -> None:
        """`found` are those that have just been overtaken. An entry's next edit clears that."""
        self._state.beneath = await upstream.beneath(edits, tree)
        earlier = self._state.overtaken
        kept = [edit for edit in edits if earlier.get(_key(edit)) == _stamp(edit)]
        self._state.overtaken = {_key(edit): _stamp(edit) for edit in (*kept, *found)}

    async def has_moved(self, folder: Path) -> bool:
        """Since the last mount, if there are edits. Warns if it is another source altogether."""
        edited = {os.fsdecode(name) for name, _ in self._upper.entries(b"")}
        sources, recorded = self._workspace.sources, self._state.sources
        has_moved = False
        for name in [name for name in recorded if name in edited or (edited and name == WHOLE)]:
            entry, mounted = recorded[name], sources.get(name)
            if mounted is None or not _is_same_source(entry, mounted.declared):
                now = mounted.declared if mounted else "other sources"
                log.warning(
                    "the edits in %s were made over %s, and are now laid over %s",
                    *map(printable, (str(folder), str(entry.get("source")), str(now))),
                )
            if mounted is None:
                del recorded[name]
                has_moved = True
                continue
            with suppress(CasError):  # It will say so itself when it is used.
                await mounted.directory.current()
                has_moved |= bool(mounted.revision and mounted.revision.id != entry["revision"])
        return has_moved

    async def carry_over(self) -> None:
        """At the start of a mount whose tree is not the one of the last."""
        edits, new, before = await self.edits(), self.tree(), self._state.beneath
        losing = await upstream.losing_content(edits, new)
        if losing or not self._state.is_whole:
            async with self._recorded_tree() as old:
                if old and not self._state.is_whole:
                    with suppress(CasError):
                        before = await upstream.beneath(edits, old)
                with closing(Layer(self._upper, old or new)) as layer:
                    await self.keep_content(layer, losing, new, may_fail=False)
        found = await self.settle(edits, before, new)
        for path in found[:_MOST_WARNINGS]:
            log.warning("%s is edited, and has changed upstream", printable(path))
        if len(found) > _MOST_WARNINGS:
            log.warning("and so have %d more; see 'fsmount diff'", len(found) - _MOST_WARNINGS)

    async def settle(self, edits: list[Edit], before: dict[str, str], new: Lower) -> list[str]:
        """Records `new` as what the edits are over. Returns those that it has overtaken."""
        places = {edit.place for edit in await upstream.overtaken(edits, before, new)}
        edits = await self.edits()
        await self.note_edits(edits, new, [edit for edit in edits if edit.place in places])
        self.note_revisions()
        return [os.fsdecode(place[1:]) for place in sorted(places)]

    async def keep_content(
        self, layer: Layer, losing: list[Edit], new: Lower, *, may_fail: bool
    ) -> None:
        """`layer` is over the earlier tree. With `may_fail`, what may pass is raised."""
        for edit in losing:
            try:
                await upstream.keep(layer, edit)
            except CasError as error:
                if may_fail and isinstance(error, OUTAGES):
                    raise
        still = {edit.place for edit in losing if edit.is_stub}
        for edit in await self.edits() if still else ():
            is_lost = edit.is_stub and edit.place in still
            if is_lost and not await upstream.follow(self._upper, edit, new):
                log.warning(
                    "%s cannot be read until the earlier revision is mounted: it was renamed from "
                    "a file that has changed upstream",
                    printable(edit.place[1:]),
                )

    async def keep_local_content(self, tree: Lower) -> None:
        """A directory on this machine has no earlier revisions for a stub to be filled from."""
        local = [n for n, mounted in self._workspace.sources.items() if _is_folder(mounted)]
        starts = tuple(b"/" if name == WHOLE else b"/%b/" % os.fsencode(name) for name in local)
        with closing(Layer(self._upper, tree)) as layer:
            for edit in await self.edits() if starts else ():
                if edit.is_stub and edit.origin and (edit.origin.path or b"").startswith(starts):
                    with suppress(CasError, OSError):
                        await upstream.make_whole(layer, edit.place)

    @asynccontextmanager
    async def _recorded_tree(self) -> AsyncIterator[Lower | None]:
        """None if a source cannot be opened at its recorded revision."""
        tops: dict[str, Directory] = {}
        with ExitStack() as exits:
            for name, entry in self._state.sources.items():
                mounted = self._workspace.sources.get(name)
                if not mounted or not mounted.revision or mounted.revision.id == entry["revision"]:
                    continue
                context = self._workspace.context.branch()
                exits.callback(context.resources.close)
                with suppress(CasError):
                    if source := _recorded_source(entry, mounted.declared):
                        revision = await SourceResolver(source, context).resolve()
                        if revision.id == entry["revision"]:
                            tops[name] = revision.root
                if name not in tops:
                    tops.clear()
                    break
            yield Lower(self._view, self.root(tops)) if tops else None


def _is_same_source(entry: dict[str, Any], source: SourceSpec) -> bool:
    below = (entry.get("qualifiers") or {}).get("directory")
    return (entry.get("source"), below) == (str(source), source.qualifiers.get("directory"))


def _recorded_source(entry: dict[str, Any], source: SourceSpec) -> SourceSpec | None:
    """Not one at another address, to which the credentials of `source` would be sent."""
    if _is_same_source(entry, source):
        return exact_source(entry, source)
    text = str(entry.get("exact_source") or entry.get("source"))
    return SourceSpec(text, source.remote) if text.startswith(_BY_DIGEST) else None


def _is_folder(mounted: MountedSource) -> bool:
    revision = mounted.revision
    return bool(mounted.source.local_path and revision and not revision.exact_qualifiers)


def _key(edit: Edit) -> str:
    return os.fsdecode(edit.place)


def _stamp(edit: Edit) -> int:
    return edit.status.st_ctime_ns if edit.status else 0
