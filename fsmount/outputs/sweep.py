"""The sweep: Bazel's check, at the start of a build, of every output that it remembers.

Before 9.2, Bazel crashes if the sweep is told anything but what Bazel remembers. It remembers a
digest for each action, and several actions may have had the same place. So an output that has
replaced a remembered one goes untold for one sweep, after which Bazel forgets those that differ.
"""

import os
from contextlib import suppress
from io import FileIO

from cas.digest import Digest
from cas.util.threads import run_blocking

# The first 15 characters of each name are all that the kernel keeps.
_SWEEPING_THREAD = b"FileSystem Outp\n"
_JAVA_THREAD = b"VM Thread\n"
_NAME_BYTES = len(_SWEEPING_THREAD)


class Sweep:
    """Records what one build's sweep has asked about, and finds out when it is over."""

    def __init__(self, bazel_pid: int, replacements: dict[bytes, Digest]) -> None:
        self._bazel_pid = bazel_pid
        self.is_over = False
        self.asked: set[int] = set()  # The check of each place.
        self.untold: dict[bytes, Digest] = {}
        # The latest at each place that has had several. This outlives the build.
        self.replacements = replacements

    async def may_be_under_way(self) -> bool:
        """Looks at Bazel's threads, as the sweep's calls are just like those that follow it."""
        if not self.is_over and await run_blocking(_has_swept, self._bazel_pid):
            self.is_over = True
        return not self.is_over

    def note_output(self, place: bytes, check: int, digest: Digest) -> bool:
        """Returns whether Bazel may remember another output at this place."""
        self.untold.pop(place, None)
        if (is_replacement := check in self.asked) or place in self.replacements:
            self.replacements[place] = digest
        return is_replacement

    def is_latest(self, place: bytes, digest: Digest) -> bool:
        """It is not if an earlier output has been moved away and, after a build, back again."""
        return self.replacements.get(place, digest) == digest


def _has_swept(pid: int) -> bool:
    """Returns whether the process is Java's and has no sweeping thread. False if unknown."""
    folder, names = f"/proc/{pid}/task", {}
    with suppress(OSError):
        # A listing may skip a thread if another ends meanwhile, so it is repeated.
        while unseen := [each for each in os.listdir(folder) if each not in names]:
            for thread in reversed(unseen):
                names[thread] = b""
                with (
                    suppress(FileNotFoundError, ProcessLookupError),
                    FileIO(f"{folder}/{thread}/comm") as file,
                ):
                    names[thread] = file.read(_NAME_BYTES)
                if names[thread] == _SWEEPING_THREAD:
                    return False
        return _JAVA_THREAD in names.values()
    return False
