"""fsync, with what the caller cannot know of: that we have put its file where it is."""

import os
from contextlib import suppress

from fsmount.edits.inodes import Inode, Inodes


async def sync(inodes: Inodes, inode: Inode, *, only_data: bool) -> None:
    """Makes an entry survive a power cut, as far as the same call would on the disk itself.

    To the caller, a file of the tree was there all along, and so were the directories above it.
    So the first sync after they were copied also covers their attributes and their names.
    """
    if inode.upper is None:
        return
    unplaced, each = [], inode
    while each.links:
        if not each.is_placed:
            unplaced.append(each)
        each = each.links[0][0]
    was_stub = inode.is_stub
    await inodes.in_thread(inode, os.fdatasync if only_data and inode.is_placed else os.fsync)
    parents = [parent for each in unplaced for parent, _ in each.links]
    for directory in dict.fromkeys([*unplaced, *parents]):
        if directory is not inode:
            with suppress(FileNotFoundError):  # It has been removed meanwhile.
                await inodes.in_thread(directory, os.fsync)
    for each in unplaced:
        each.is_placed = each is not inode or not was_stub  # A stub may have been filled meanwhile.
