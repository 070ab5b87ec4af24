"""DIR/state.json: what the edits were made over, and whose marks they have."""

import json
import logging
import os
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import trio

from cas.errors import explained
from cas.util.documents import Fields
from cas.util.durable import sync_directory, write_whole
from cas.util.threads import run_blocking
from fsmount.edits.records import read_record
from fsmount.plan.lock import checked_entries

log = logging.getLogger(__name__)

FORMAT = 1
KERNEL, DAEMON, MIXED = "kernel", "daemon", "mixed"

Sources = dict[str, dict[str, Any]]  # By name, as in a lock file.


@dataclass
class EditState:
    """What the edits were made over, and which overlay marked them. Paths are like /a/b."""

    overlay: str = MIXED
    sources: Sources = field(default_factory=dict)
    beneath: dict[str, str] = field(default_factory=dict)  # Fingerprints of what edits cover.
    is_whole: bool = False  # Whether no edit can have been made since `beneath` was.
    # The edits whose paths changed upstream, each with its change time when that was found.
    overtaken: dict[str, int] = field(default_factory=dict)
    # Revisions that may still have the content of something that was moved. The latest is last.
    earlier: list[Sources] = field(default_factory=list)


class StateWriter:
    """Saves a state durably. Callers that wait together share one write.

    A config adds its sources one at a time, so the text of the rest is kept from write to write.
    """

    def __init__(self, file: Path, state: EditState) -> None:
        self._file = file
        self._state = state
        self._entries: dict[str, str] = {}
        self._other_fields: Callable[[], str] = str
        self._writing = trio.Lock()
        self._changes = self._changes_written = 0

    async def save(self) -> None:
        fields = {name: copy(value) for name, value in vars(self._state).items()}
        self._entries = {name: self._entry(name) for name in fields.pop("sources")}
        self._other_fields = cache(partial(json.dumps, {"version": FORMAT, **fields}, indent=1))
        await self._write()

    async def add_sources(self, names: Iterable[str]) -> None:
        """Saves what `save` last did, with the entries that these sources have now."""
        self._entries |= {name: self._entry(name) for name in names}
        await self._write()

    def _entry(self, name: str) -> str:
        return f"  {json.dumps(name)}: {json.dumps(self._state.sources[name])}"

    async def _write(self) -> None:
        self._changes = wanted = self._changes + 1
        async with self._writing:
            if self._changes_written >= wanted:
                return
            changes, entries = self._changes, ",\n".join(self._entries.values())
            try:
                await run_blocking(_write, self._file, self._other_fields, entries)
                self._changes_written = changes
            except OSError as error:
                # A full disk must not keep its owner from mounting it to remove something.
                log.warning("cannot record what the edits are over: %s", explained(error))


def _write(file: Path, other_fields: Callable[[], str], entries: str) -> None:
    start = other_fields().removesuffix("\n}")
    write_whole(file, f'{start},\n "sources": {{\n{entries}\n }}\n}}\n'.encode(), 0o600)
    if os.path.lexists(marker := _marker(file)):
        marker.unlink()


def note_conversion(file: Path) -> None:
    """Makes the state count as `MIXED` until it is next written, on a full disk too."""
    if not os.path.lexists(marker := _marker(file)):
        if file.is_file():
            os.link(file, marker)  # Which takes not even an inode.
        else:
            marker.touch(0o600)
    sync_directory(file.parent)


def _marker(file: Path) -> Path:
    return file.with_name("converting")


def read_state(file: Path) -> EditState | None:
    """Returns the state, or None for a new directory and for one from release 0.1.0."""
    is_converting = os.path.lexists(_marker(file))
    if not os.path.lexists(file):
        return EditState() if is_converting else None
    loss = "it is unknown which edits have changed upstream"
    state = read_record(file, FORMAT, _state_in, loss) or EditState()
    if is_converting:
        state.overlay, state.is_whole = MIXED, False
    return state


def _state_in(document: Fields) -> EditState:
    beneath, overtaken = document.child("beneath"), document.child("overtaken")
    return EditState(
        document.required("overlay", str),
        _sources_in(document.child("sources")),
        {path: beneath.required(path, str) for path in beneath.values},
        bool(document.optional("is_whole", bool)),
        {path: overtaken.required(path, int) for path in overtaken.values},
        list(map(_sources_in, document.children("earlier"))),
    )


def _sources_in(sources: Fields) -> Sources:
    for name in sources.values:
        sources.child(name).mapping("qualifiers")
    return checked_entries(sources)
