"""Gives a new entry the owner and the mode that a local disk would give it."""

import os
import stat
from collections.abc import Callable
from contextlib import suppress

from fsmount.edits.inodes import Inode, Inodes
from fsmount.edits.syscalls import forced, path_of
from fsmount.fs.binding import pyfuse3


class Creator:
    """Undoes what follows from the daemon making it: its user, its umask, and DIR/work."""

    def __init__(self, inodes: Inodes) -> None:
        self._inodes = inodes

    def make(
        self,
        parent: Inode,
        mode: int,
        caller: pyfuse3.RequestContext,
        make: Callable[[bytes], object],
        place: bytes,
    ) -> None:
        forced(make, place)
        descriptor = forced(os.open, place, os.O_PATH | os.O_NOFOLLOW)
        try:
            self.adjust(descriptor, parent, mode, caller)
        finally:
            os.close(descriptor)

    def adjust(
        self, descriptor: int, parent: Inode, mode: int, caller: pyfuse3.RequestContext
    ) -> None:
        """Sets the owner and the mode of an entry that has just been made."""
        around, group = os.fstat(self._inodes.descriptor(parent)), caller.gid
        if around.st_mode & stat.S_ISGID:
            group = around.st_gid
            mode |= stat.S_ISGID if stat.S_ISDIR(mode) else 0
        made = os.fstat(descriptor)
        if (made.st_uid, made.st_gid) != (caller.uid, group):
            with suppress(PermissionError):  # Only root can give a file away.
                os.chown(path_of(descriptor), caller.uid, group)
        if made.st_mode != mode and not stat.S_ISLNK(mode):
            os.chmod(path_of(descriptor), stat.S_IMODE(mode))
