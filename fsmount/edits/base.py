"""Keeps track of which revision the edits are over, and carries them to another."""

import logging
import os
import stat
from collections.abc import Collection, Iterable
from contextlib import closing, suppress
from dataclasses import replace

from cas.errors import OUTAGES, CasError, explained
from cas.util.text import printable
from cas.util.threads import run_blocking
from fsmount.edits import upstream
from fsmount.edits.data_dir import DataDir
from fsmount.edits.directories import GONE
from fsmount.edits.errors import DAMAGE
from fsmount.edits.inodes import Inode
from fsmount.edits.keeping import follow, keep
from fsmount.edits.layer import Layer
from fsmount.edits.lower import Lower
from fsmount.edits.marks import is_whiteout
from fsmount.edits.revisions import (
    EarlierRevisions,
    entry_of,
    is_same_source,
    is_same_tree,
    root_of,
)
from fsmount.edits.state import EditState, Sources, StateWriter, read_state
from fsmount.edits.survey import Edit, survey
from fsmount.edits.syscalls import status_of
from fsmount.edits.turns import in_turns
from fsmount.fs.kind import Content, OpenContent
from fsmount.workspace.mounted_source import MountedSource, OwnSources
from fsmount.workspace.workspace import WHOLE

log = logging.getLogger(__name__)

_MOST_WARNINGS = 20
_JUST_FOUND = -1  # In place of the change time of an overtaken edit, until that has been read.


async def open_base(
    data: DataDir, open_content: OpenContent, own_sources: OwnSources | None = None
) -> "Base":
    """Reads the state first, so that a newer format is refused before anything is fetched."""
    state = await run_blocking(read_state, data.state_file)
    return Base(data, state, await open_content(data.times_file, own_sources))


class Base:
    """What the edits are over. It changes `state`, which its owner saves through `writer`."""

    def __init__(self, data: DataDir, state: EditState | None, content: Content) -> None:
        self.data = data
        self.content = content
        self.had_state = state is not None
        self.state = state or EditState()
        self.writer = StateWriter(data.state_file, self.state)
        self._workspace = content.workspace
        self.earlier = EarlierRevisions(self.state, content.workspace, content.view)
        content.workspace.context.resources.callback(self.earlier.close)
        self._noted: set[str] = set()  # The sources whose revision in this mount is in the state.
        self._had_whole_record = self.state.is_whole

    async def edits(self) -> list[Edit]:
        return [edit async for edit in survey(self.data.upper)]

    def tree(self) -> Lower:
        return Lower(self.content.view, root_of(self._workspace))

    def layer(self, tree: Lower) -> closing[Layer]:
        """Makes a layer for our own work, which no kernel uses."""
        return closing(Layer(self.data.upper, tree, self.earlier))

    def shown_revision(self, name: str) -> str | None:
        return self.state.sources[name]["revision"] if name in self._noted else None

    def _is_edited(self, name: str) -> bool:
        if name == WHOLE:
            return any(self.data.upper.entries(b""))
        return status_of(self.data.upper.at(b"/" + os.fsencode(name))) is not None

    async def open_edited_sources(self) -> None:
        """Warns of each that is not the source which the edits were made over."""
        recorded = self.state.sources
        for name in list(filter(self._is_edited, recorded)):
            entry, mounted = recorded[name], self._workspace.sources.get(name)
            if mounted is None or not is_same_source(entry, mounted.declared):
                now = mounted.declared if mounted else "other sources"
                log.warning(
                    "the edits in %s were made over %s, and are now laid over %s",
                    *map(printable, (str(self.data.path), str(entry.get("source")), str(now))),
                )
            if mounted:
                with suppress(CasError):  # It will say so itself when it is used.
                    await mounted.directory.current()

    def moved_sources(self, among: Collection[str] = ()) -> Sources:
        """Returns the edited ones that have moved since the last mount, as they were then.

        Any other that has been resolved for the first time is recorded. Without `among`, all
        sources are looked at.
        """
        moved, recorded, sources = {}, self.state.sources, self._workspace.sources
        for name in set(among or (*recorded, *sources)) - self._noted:
            mounted, entry = sources.get(name), recorded.get(name)
            if mounted and not mounted.revision:
                continue
            now = mounted.revision if mounted else None
            if entry and not is_same_tree(entry, now) and self._is_edited(name):
                moved[name] = entry
            else:
                self._note_revision(name)
        return moved

    def _note_revision(self, name: str) -> None:
        mounted = self._workspace.sources.get(name)
        if mounted is None:
            del self.state.sources[name]
        elif mounted.revision:
            declared = replace(mounted.declared, written=None)
            self.state.sources[name] = entry_of(declared, mounted.revision)
            self._noted.add(name)

    def _is_at(self, name: str, revision: str) -> bool:
        mounted = self._workspace.sources.get(name)
        return bool(mounted and mounted.revision and mounted.revision.is_named(revision))

    async def carry_over(self, moved: Sources, tree: Lower) -> None:
        """Names the edits that the `moved_sources` have overtaken. No failure stops this."""
        every = await self.edits()
        edits = [edit async for edit in in_turns(every) if _depends_on(edit, moved)]
        earlier, before = self.earlier.add(moved), self.state.beneath
        if not self._had_whole_record:
            with suppress(CasError):
                if old := await self.earlier.open(earlier):
                    before = await upstream.beneath(edits, old)
        after = await upstream.beneath(edits, tree, despite=(CasError,))
        changed = [
            name for name, entry in moved.items() if not self._is_at(name, entry["revision"])
        ]
        edits = [edit async for edit in in_turns(edits) if _depends_on(edit, changed)]
        found = self.note_overtaken(await upstream.overtaken(edits, before, after))
        starts = _starts(moved)
        others = {p: was for p, was in self.state.beneath.items() if not p.startswith(starts)}
        self.state.beneath = others | after
        for name in moved:
            self._note_revision(name)
        for path in found[:_MOST_WARNINGS]:
            log.warning("%s is edited, and has changed upstream", printable(path))
        if len(found) > _MOST_WARNINGS:
            log.warning("and so have %d more; see 'fsmount diff'", len(found) - _MOST_WARNINGS)

    def note_refresh(self, old: Lower, beneath: dict[str, str]) -> None:
        """Notes that the edits are over the sources as they now are, and not over `old`."""
        was = dict(self.state.sources)
        for name in self._workspace.sources:
            self._note_revision(name)
        now = self.state.sources
        self.earlier.add({name: entry for name, entry in was.items() if entry != now[name]}, old)
        self.state.beneath = beneath

    def note_overtaken(self, edits: Iterable[Edit]) -> list[str]:
        places = sorted({edit.place for edit in edits})
        for place in places:
            self.note_overtaken_at(place)
        return [os.fsdecode(place[1:]) for place in places]

    def note_overtaken_at(self, place: bytes) -> None:
        self.state.overtaken[os.fsdecode(place)] = _JUST_FOUND

    async def date_overtaken(self) -> None:
        """Dates the overtaken edits, each of which counts as such until it is edited again."""
        if known := set(self.state.overtaken):
            kept = {}
            async for edit in survey(self.data.upper):
                if self._is_overtaken(edit):
                    kept[os.fsdecode(edit.place)] = _stamp(edit.status)
            since = {path: at for path, at in self.state.overtaken.items() if path not in known}
            self.state.overtaken = kept | since

    def still_overtaken(self) -> set[str]:
        """Returns the places of the overtaken edits that have not been edited again."""
        stamps = self.state.overtaken
        found = {place for place, stamp in stamps.items() if stamp == _JUST_FOUND}
        with self.data.upper.directories() as directories:
            for place in sorted(stamps.keys() - found):
                with suppress(*GONE):
                    status = status_of(path := directories.at(os.fsencode(place)))
                    stamp = status and _stamp(None if is_whiteout(path, status) else status)
                    # A directory's stamp moves even with an editor's temporary file.
                    if stamp == stamps[place] or (status and stat.S_ISDIR(status.st_mode)):
                        found.add(place)
        return found

    async def _keep(self, layer: Layer, edit: Edit) -> None:
        """Copies an edit's content in. That moves its change time, but is no edit of the user's."""
        was_overtaken = self._is_overtaken(edit)
        try:
            await keep(layer, edit)
        finally:
            if was_overtaken:
                self.note_overtaken_at(edit.place)

    def _is_overtaken(self, edit: Edit) -> bool:
        stamp = self.state.overtaken.get(os.fsdecode(edit.place))
        return stamp in (_stamp(edit.status), _JUST_FOUND)

    async def fetch_ahead(self, layer: Layer, edits: list[Edit], new: Lower) -> None:
        """Copies in what `new` no longer has. It fails only if the server or the disk does."""
        for edit in await upstream.losing_content(edits, new):
            try:
                await self._keep(layer, edit)
            except OUTAGES:
                raise
            except CasError:
                continue  # `keep_content` will say so.

    async def keep_content(self, layer: Layer) -> list[Inode]:
        """Copies in what only earlier revisions have. What fails is tried again another time.

        Returns the stubs that have taken new content instead.
        """
        moves, needing, renewed = layer.moves, [], []
        try:
            for edit in await upstream.losing_content(await self.edits(), layer.lower):
                try:
                    await self._keep(layer, edit)
                except DAMAGE as error:
                    if stub := await follow(layer, edit):
                        renewed.append(stub)
                    else:
                        needing.append(edit)
                        log.warning("%s cannot be read: %s", printable(edit.place[1:]), error)
        except (CasError, OSError) as error:
            cause = explained(error)
            log.warning("what was renamed still needs the earlier revision: %s", cause)
        else:
            needed = await self.earlier.needed_by(needing)
            if layer.moves == moves:
                self.earlier.keep_only(needed)
        return renewed

    async def keep_local_content(self, tree: Lower) -> None:
        """Fills the stubs of local directories, which keep no earlier revisions."""
        local = [n for n, mounted in self._workspace.sources.items() if _is_folder(mounted)]
        starts = tuple(map(os.fsencode, _starts(local)))
        with self.layer(tree) as layer:
            for edit in await self.edits() if starts else ():
                if edit.is_stub and edit.origin and (edit.origin.path or b"").startswith(starts):
                    with suppress(CasError, OSError):
                        await self._keep(layer, edit)


def _stamp(status: os.stat_result | None) -> int:
    return status.st_ctime_ns if status else 0


def _starts(names: Iterable[str]) -> tuple[str, ...]:
    """Returns what the paths in these sources start with."""
    return tuple("/" if name == WHOLE else f"/{name}/" for name in names)


def _depends_on(edit: Edit, names: Collection[str]) -> bool:
    return any(f"{path}/".startswith(_starts(names)) for path in upstream.bases(edit))


def _is_folder(mounted: MountedSource) -> bool:
    revision = mounted.revision
    return bool(mounted.source.local_path and revision and not revision.exact_qualifiers)
