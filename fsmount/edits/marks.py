"""What an entry of the upper directory says about the tree beneath, in any overlay's format.

A whiteout hides the name that it has. An origin says that a directory's entries, or a file's
content, are those of another path in the tree. A file with an origin is called a stub.
"""

import os
import stat
from contextlib import suppress
from typing import NamedTuple

from fsmount.edits.syscalls import forced

# Where a device 0:0 cannot be made, as on another overlay, a whiteout is a symlink to this.
WHITEOUT_TARGET = b"/.fsmount/whiteout"
ORIGIN = "user.fsmount.origin"
KERNEL_OPAQUE, KERNEL_REDIRECT = "trusted.overlay.opaque", "trusted.overlay.redirect"
RESERVED = ("user.fsmount.", "user.overlay.", "user.fuseoverlayfs.")

_OPAQUE = (KERNEL_OPAQUE, "user.overlay.opaque", "user.fuseoverlayfs.opaque")
_METACOPY = "trusted.overlay.metacopy"
_ALL = frozenset((ORIGIN, KERNEL_REDIRECT, _METACOPY, *_OPAQUE))


class LowerOrigin(NamedTuple):
    """The place in the tree beneath whose content a stub or a renamed directory shows."""

    path: bytes | None  # Such as /a/b. None for an opaque directory, which has nothing beneath.
    fingerprint: str = ""  # Of a stub: what was there when it was made.


OPAQUE = LowerOrigin(None)


def is_whiteout(path: bytes, status: os.stat_result) -> bool:
    if stat.S_ISLNK(status.st_mode):
        is_as_long = status.st_size == len(WHITEOUT_TARGET)
        return is_as_long and forced(os.readlink, path) == WHITEOUT_TARGET
    return stat.S_ISCHR(status.st_mode) and status.st_rdev == 0


def origin_of(path: bytes, parent: bytes | None) -> LowerOrigin | None:
    """Of a file or directory. `parent` is the path that is beneath the directory that it is in."""
    names = _ALL.intersection(forced(os.listxattr, path))
    if not names:
        return None
    if ORIGIN in names:
        place, _, fingerprint = forced(os.getxattr, path, ORIGIN).partition(b"\0")
        return LowerOrigin(place or None, fingerprint.decode(errors="replace"))
    if any(forced(os.getxattr, path, name) == b"y" for name in names.intersection(_OPAQUE)):
        return OPAQUE
    if _METACOPY not in names and not (KERNEL_REDIRECT in names and os.path.isdir(path)):
        return None
    place = os.getxattr(path, KERNEL_REDIRECT) if KERNEL_REDIRECT in names else b""
    if place.startswith(b"/"):
        return LowerOrigin(place)
    return (
        OPAQUE if parent is None else LowerOrigin(parent + b"/" + (place or os.path.basename(path)))
    )


def set_origin(path: bytes, origin: LowerOrigin) -> None:
    forced(os.setxattr, path, ORIGIN, (origin.path or b"") + b"\0" + origin.fingerprint.encode())


def remove_origin(path: bytes, *, keep: tuple[str, ...] = ()) -> None:
    # Ours overrides the others, so it goes last.
    for name in sorted(_ALL.intersection(forced(os.listxattr, path)), key=ORIGIN.__eq__):
        if name not in keep:
            forced(os.removexattr, path, name)


def make_whiteout(path: bytes) -> None:
    with suppress(PermissionError):
        return forced(os.mknod, path, stat.S_IFCHR, 0)
    return forced(lambda _: os.symlink(WHITEOUT_TARGET, path), path)
