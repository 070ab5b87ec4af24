"""What the kernel is told about an entry of a writable mount."""

import stat

from cas.tree import Deferred, Directory, representable
from fsmount.edits.inodes import Inode, Inodes
from fsmount.edits.lower import Watched
from fsmount.edits.upper import Upper
from fsmount.fs.attributes import Attributes, shown_blocks
from fsmount.fs.binding import pyfuse3
from fsmount.fs.leases import FOREVER
from fsmount.view.nodes import Node

_PREFERRED_BYTES = 128 << 10


def lacks_size(inode: Inode) -> bool:
    entry = inode.lower.peek() if inode.lower else None
    return isinstance(entry, Deferred) and entry.size is None


def _lease(directory: Node) -> float:
    return 0.0 if isinstance(directory.entry, Watched) else FOREVER


class LayerAttributes:
    """Every change passes through the kernel, so it may keep them until a refresh says no."""

    def __init__(self, upper: Upper, inodes: Inodes, *, is_recording: bool) -> None:
        self._upper = upper
        self._inodes = inodes
        self._of_tree = Attributes(_lease, is_recording=is_recording)

    def of(self, inode: Inode) -> pyfuse3.EntryAttributes:
        if inode.upper is None:
            assert inode.lower
            attributes = self._of_tree.of(inode.lower)
            attributes.st_nlink = 0 if inode.is_removed and not inode.former else 1
        else:
            attributes = self._of_upper(inode)
        attributes.st_ino = inode.number
        return attributes

    def of_lost(self, inode: Inode) -> pyfuse3.EntryAttributes:
        """Returns those of a file whose content and size the source has lost.

        Few programs replace or remove what they cannot `stat`. With a size of 0, the kernel would
        answer a read itself, and the file would pass for an empty one.
        """
        attributes = self.of(inode)
        attributes.st_size, attributes.attr_timeout = 1, 0.0
        return attributes

    def _of_upper(self, inode: Inode) -> pyfuse3.EntryAttributes:
        status, node = self._inodes.status(inode), inode.lower
        attributes = pyfuse3.EntryAttributes()
        attributes.st_mode, attributes.st_nlink = status.st_mode, status.st_nlink
        attributes.st_uid, attributes.st_gid = status.st_uid, status.st_gid
        attributes.st_size, attributes.st_blocks = status.st_size, status.st_blocks
        if stat.S_ISREG(status.st_mode):  # The kernel may still hold what was written to a mapping.
            attributes.st_blocks = shown_blocks(status.st_size, status.st_blocks)
        attributes.st_rdev, attributes.st_blksize = status.st_rdev, _PREFERRED_BYTES
        attributes.st_atime_ns = representable(status.st_atime_ns)
        attributes.st_mtime_ns = representable(status.st_mtime_ns)
        attributes.st_ctime_ns = status.st_ctime_ns
        attributes.entry_timeout = attributes.attr_timeout = FOREVER
        if inode.missing and inode.is_directory:
            attributes.st_nlink = min(status.st_nlink, 1)
        elif node and isinstance(node.entry, Directory):
            if inode is self._inodes.root:
                attributes.st_mode |= self._upper.withheld_bits
            attributes.st_nlink = min(status.st_nlink, 1)  # Which says that they are not counted.
            if node.mark and node.moved_ns and node.mark.mtime_ns > status.st_ctime_ns:
                attributes.st_mtime_ns = attributes.st_ctime_ns = node.mark.mtime_ns
        elif node:
            beneath = self._of_tree.of(node)
            attributes.st_size, attributes.st_blocks = beneath.st_size, beneath.st_blocks
            attributes.attr_timeout = beneath.attr_timeout
        elif inode.is_stub:
            # Until its content is found, `stat` has to ask, and gets an error.
            attributes.st_size, attributes.attr_timeout = 0, 0.0
        return attributes
