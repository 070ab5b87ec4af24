"""What the kernel is told about an entry, and for how long it may believe that."""

import os
import stat
import time
from collections.abc import Callable

from cas.sources.moving import MovingDirectory
from cas.tree import Deferred, Directory, File, Symlink
from fsmount.fs.binding import pyfuse3
from fsmount.fs.leases import FOREVER
from fsmount.view.nodes import Node

_PREFERRED_READ_BYTES = 128 << 10


def needs_content(node: Node) -> bool:
    """Whether `stat` cannot be answered without fetching."""
    return isinstance(node.shown, Deferred) and node.shown.size is None


def shown_blocks(size: int, blocks: int) -> int:
    """Returns at least one for a file with content, as `tar -S` does not read one that has none."""
    return blocks if blocks > 0 else min(size, 1)


class Attributes:
    """Makes the kernel's `stat` record of a node."""

    def __init__(
        self,
        lease: Callable[[Node], float],
        *,
        is_recording: bool = False,
        is_overlaid: bool = False,
        mounted_ns: int = 0,
    ) -> None:
        """`lease` says for how long the kernel may keep those of a directory.

        A recording has to see what a job needs even if it is cached. So the kernel is made to ask
        for each size that would take a fetch, and before it reads an empty file.

        The kernel's overlay copies a file's size as it looks the name up, and never asks again. So
        if `is_overlaid`, a name without a size has to be looked up anew.
        """
        self._is_recording = is_recording
        self._is_overlaid = is_overlaid
        self._lease = lease
        self._owner = os.getuid(), os.getgid()
        self._mounted_ns = mounted_ns or time.time_ns()
        self._reused = pyfuse3.EntryAttributes()
        self._reused_for: tuple[int, int, float] | None = None

    def in_listing(self, node: Node, name_seconds: float) -> pyfuse3.EntryAttributes:
        """Good only until the next call. A file mostly differs from the last in just two fields."""
        file = node.shown
        if not isinstance(file, File) or file.hole_bytes or self._is_recording:
            return self.of(node, name_seconds)
        mtime_ns = (node.mark or file).mtime_ns
        if (likeness := (file.mode, mtime_ns, name_seconds)) != self._reused_for:
            self._reused, self._reused_for = self.of(node, name_seconds), likeness
        attributes = self._reused
        attributes.st_ino = node.number
        attributes.st_size = size = file.content.size
        attributes.st_blocks = (size + 511) // 512
        return attributes

    def of(self, node: Node, name_seconds: float = FOREVER) -> pyfuse3.EntryAttributes:
        attributes = pyfuse3.EntryAttributes()
        entry = node.shown
        if isinstance(entry, Deferred) and entry.size is None and not self._is_recording:
            entry = node.peek()
        seconds = FOREVER
        ctime_ns = mtime_ns = (node.mark or entry).mtime_ns
        if isinstance(entry, Directory):
            attributes.st_mode = stat.S_IFDIR | entry.mode
            seconds = self._lease(node)
            # The numbers of these two kinds say nothing of the content, even on a first mount.
            if isinstance(entry, MovingDirectory):
                ctime_ns = entry.changed_ns
                mtime_ns += entry.staleness  # Which makes the kernel list it again.
            elif node.parent is None:
                ctime_ns = self._mounted_ns
        elif isinstance(entry, Symlink):
            attributes.st_mode = stat.S_IFLNK | 0o777
            attributes.st_size = len(entry.target)
        else:
            is_link = isinstance(entry, Deferred) and entry.is_link
            attributes.st_mode = stat.S_IFLNK | 0o777 if is_link else stat.S_IFREG | entry.mode
            attributes.st_size = size = entry.size or 0
            holes = entry.hole_bytes if isinstance(entry, File) else 0
            attributes.st_blocks = shown_blocks(size, (size - holes + 511) // 512)
            attributes.st_blksize = _PREFERRED_READ_BYTES
            if entry.size is None:
                # Only a listing gets here. Opening a file checks its mode, which asks for the
                # rest. Following a link does not, and would cut the target to this size.
                seconds, name_seconds = 0.0, 0.0 if is_link or self._is_overlaid else name_seconds
            elif size == 0 and self._is_recording:
                seconds = 0.0
        attributes.st_ino = node.number
        attributes.st_uid, attributes.st_gid = self._owner
        attributes.st_atime_ns = attributes.st_mtime_ns = mtime_ns
        attributes.st_ctime_ns = ctime_ns
        attributes.entry_timeout, attributes.attr_timeout = name_seconds, seconds
        return attributes
