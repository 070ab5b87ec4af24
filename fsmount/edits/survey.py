"""Everything in the upper directory. It is read from the disk, so it is true after a crash too."""

import os
import stat
from collections.abc import AsyncIterator
from contextlib import suppress
from itertools import count
from typing import NamedTuple

import trio

from fsmount.edits.directories import GONE, Directories
from fsmount.edits.marks import LowerOrigin, is_whiteout, origin_of
from fsmount.edits.syscalls import scan, status_of
from fsmount.edits.turns import ITEMS_PER_TURN, in_turns
from fsmount.edits.upper import Upper


class Edit(NamedTuple):
    """One entry of the upper directory."""

    place: bytes
    status: os.stat_result | None  # None for a whiteout.
    covers: bytes | None  # The path of the tree that would be seen there without it.
    origin: LowerOrigin | None

    @property
    def is_directory(self) -> bool:
        return self.status is not None and stat.S_ISDIR(self.status.st_mode)

    @property
    def is_stub(self) -> bool:
        return self.origin is not None and not self.is_directory

    @property
    def beneath(self) -> bytes | None:
        """Of a directory: the path of the tree whose entries it shows too."""
        return self.origin.path if self.origin else self.covers


async def edits_in(
    directories: Directories, place: bytes, beneath: bytes | None
) -> AsyncIterator[Edit]:
    """Yields those in one directory, less any that are moved away meanwhile."""
    with suppress(*GONE):
        async for entry in in_turns(scan(directories.directory(place))):
            if entry.name == directories.passed_over:
                continue
            own, covers = place + b"/" + entry.name, None
            if beneath is not None:
                covers = beneath + b"/" + entry.name
            with suppress(*GONE):
                if (status := status_of(path := directories.at(own))) is None:
                    continue
                may_have_origin = stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)
                origin = origin_of(path, beneath) if may_have_origin else None
                yield Edit(own, None if is_whiteout(path, status) else status, covers, origin)


async def survey(upper: Upper) -> AsyncIterator[Edit]:
    """Yields every edit. A directory comes before what is in it."""
    pending: list[tuple[bytes, bytes | None]] = [(b"", b"")]
    steps = count(1)
    with upper.directories() as directories:
        while pending:
            async for edit in edits_in(directories, *pending.pop()):
                yield edit
                if edit.is_directory:
                    pending.append((edit.place, edit.beneath))
                if next(steps) % ITEMS_PER_TURN == 0:
                    await trio.lowlevel.checkpoint()
