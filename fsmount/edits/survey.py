"""Everything in the upper directory. It is read from the disk, so it is true after a crash too."""

import os
import stat
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import NamedTuple

import trio

from fsmount.edits.marks import Origin, origin_of
from fsmount.edits.upper import Upper

_ENTRIES_PER_TURN = 200


class Edit(NamedTuple):
    """One entry of the upper directory."""

    place: bytes
    status: os.stat_result | None  # None for a whiteout.
    covers: bytes | None  # The path of the tree that would be seen there without it.
    origin: Origin | None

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


def edits_in(upper: Upper, place: bytes, beneath: bytes | None) -> list[Edit]:
    if not upper.has_directory(place):  # It has been moved meanwhile.
        return []
    edits = []
    with suppress(FileNotFoundError, NotADirectoryError):  # The kernel's overlay has moved it.
        for name, status in sorted(upper.entries(place)):
            path, origin = place + b"/" + name, None
            if status and (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
                with suppress(FileNotFoundError):
                    origin = origin_of(upper.at(path), beneath)
            covers = None if beneath is None else beneath + b"/" + name
            edits.append(Edit(path, status, covers, origin))
    return edits


async def survey(upper: Upper) -> AsyncIterator[Edit]:
    """A directory comes before what is in it."""
    pending, count = edits_in(upper, b"", b"")[::-1], 0
    while pending:
        yield (edit := pending.pop())
        if edit.is_directory:
            pending += reversed(edits_in(upper, edit.place, edit.beneath))
        if (count := count + 1) % _ENTRIES_PER_TURN == 0:
            await trio.lowlevel.checkpoint()
