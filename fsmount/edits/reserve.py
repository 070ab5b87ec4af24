"""Room that is set aside, since on a full disk even removing a file of the tree takes some."""

import errno
import os
from collections.abc import Callable
from contextlib import suppress

FULL = (errno.ENOSPC, errno.EDQUOT)

_DIRECTORIES = 16  # Each holds an inode and a block, as the copy of a directory does.


class Reserve:
    """A few empty directories in DIR/work."""

    def __init__(self, work: bytes) -> None:
        self._paths = [b"%b/reserve-%d" % (work, number) for number in range(_DIRECTORIES)]
        self._is_whole = False

    def fill(self) -> None:
        """Takes as much of it as the disk has room for."""
        with suppress(OSError):
            for path in () if self._is_whole else self._paths:
                with suppress(FileExistsError):
                    os.mkdir(path, 0o700)
            self._is_whole = True

    def release(self) -> None:
        self._is_whole = False
        for path in self._paths:
            with suppress(OSError):
                os.rmdir(path)

    def spend_on(self, change: Callable[[], None]) -> None:
        """Makes the change, and if the disk is full, once more with the reserve's room."""
        try:
            change()
        except OSError as error:
            if error.errno not in FULL:
                raise
            self.release()
            change()
        finally:
            self.fill()
