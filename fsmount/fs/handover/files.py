"""The journal's two files in memory. Whenever the daemon is killed, one of them is whole.

Each has a header, and then frames: a length, and a list of events in `marshal`'s encoding. A frame
that was cut short counts for nothing. A journal that has grown is written anew in the other file,
whose header comes last.
"""

import marshal
import os
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from cas.errors import CasError
from cas.util.linux import memory_file
from fsmount.keeper.link import MARSHAL_VERSION

# Raise it if an earlier release would misread the journal, or if an entry's fingerprint, a
# source's notes or what the daemon asks of the kernel in INIT come to differ.
FORMAT = 1

Event = tuple[Any, ...]

_HEADER = struct.Struct("=QQ")  # The format, and a count of the times that it has been written.
_LENGTH = struct.Struct("=Q")


class UnrestorableError(CasError):
    """No daemon of this release can carry on where the last one ended."""


class JournalFiles:
    """Appends to the newer of two files."""

    def __init__(self, descriptors: Sequence[int] = ()) -> None:
        self.descriptors = list(descriptors) or [_new_file(), _new_file()]
        self._format, self._generation, self._current = max(
            ((*_header(each), each) for each in self.descriptors), key=lambda found: found[1]
        )
        self.size = 0

    def events(self) -> Iterator[Event]:
        if not self._generation:
            raise UnrestorableError("the last daemon has left no journal")
        if self._format != FORMAT:
            raise UnrestorableError(
                f"the running daemon's journal has format {self._format}, and this fsmount reads "
                f"{FORMAT}; unmount, and mount again"
            )
        with open(self._current, "rb", closefd=False) as file:
            file.seek(_HEADER.size)
            while len(head := file.read(_LENGTH.size)) == _LENGTH.size:
                [length] = _LENGTH.unpack(head)
                if len(frame := file.read(length)) == length:
                    yield from marshal.loads(frame)

    def append(self, events: list[Event]) -> None:
        self.size = _write_frame(self._current, self.size, events)

    def replace(self, frames: Iterable[list[Event]]) -> None:
        [other] = set(self.descriptors) - {self._current}
        os.ftruncate(other, 0)
        size = _HEADER.size
        for events in frames:
            size = _write_frame(other, size, events)
        self._generation += 1
        os.pwrite(other, _HEADER.pack(FORMAT, self._generation), 0)
        os.ftruncate(self._current, 0)
        self._current, self.size = other, size

    def discard(self) -> None:
        for each in self.descriptors:
            os.ftruncate(each, 0)

    def close(self) -> None:
        for each in self.descriptors:
            os.close(each)


def _new_file() -> int:
    with memory_file("journal") as file:
        return os.dup(file.fileno())


def _header(descriptor: int) -> tuple[int, int]:
    version, generation = _HEADER.unpack(
        os.pread(descriptor, _HEADER.size, 0).ljust(_HEADER.size, b"\0")
    )
    return version, generation


def _write_frame(descriptor: int, offset: int, events: list[Event]) -> int:
    """Returns where the next frame goes."""
    data = marshal.dumps(events, MARSHAL_VERSION)
    length = _LENGTH.size + len(data)
    if os.pwritev(descriptor, [_LENGTH.pack(len(data)), data], offset) != length:
        raise OSError("there is no room for it")
    return offset + length
