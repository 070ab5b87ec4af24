"""Finds places in the upper directory that may have been moved since they were seen."""

import os
from collections import OrderedDict

from fsmount.edits.syscalls import forced, path_of

GONE = (FileNotFoundError, NotADirectoryError)

_MOST_DESCRIPTORS = 64


class Directories:
    """Follows no symlink, as one could lead into our own mount, where we would wait for ourselves.

    It keeps the last directories open, so that a step of a walk costs the same at any depth.
    """

    def __init__(self, top: bytes, passed_over: bytes) -> None:
        self._top = top
        self.passed_over = passed_over
        self._open: OrderedDict[bytes, int] = OrderedDict()

    def close(self) -> None:
        while self._open:
            os.close(self._open.popitem()[1])

    def at(self, place: bytes) -> bytes:
        """Returns what to call it in a system call, until the next call of this.

        Raises one of `GONE` if what was above it is no longer there.
        """
        if not place:
            return self._top
        above, _, name = place.rpartition(b"/")
        return self.directory(above) + b"/" + name

    def directory(self, place: bytes) -> bytes:
        """As `at`, for a place that must itself be a directory."""
        closed = []
        while place and place not in self._open:
            closed.append(place)
            place = place.rpartition(b"/")[0]
        path = self._top
        if place:
            self._open.move_to_end(place)
            path = path_of(self._open[place])
        for each in reversed(closed):
            name, flags = each[each.rindex(b"/") :], os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW
            self._open[each] = forced(os.open, path + name, flags)
            path = path_of(self._open[each])
            if len(self._open) > _MOST_DESCRIPTORS:
                os.close(self._open.popitem(last=False)[1])
        return path
