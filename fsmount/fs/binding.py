"""pyfuse3, with shim.c loaded ahead of it. Import pyfuse3 only from here."""

import ctypes
import importlib.util
import os
import sys

from fsmount.imports import standing_in

__all__ = [
    "NAME_ONLY",
    "arguments",
    "pyfuse3",
    "reader",
    "shim_passes_writes",
    "stat_is_for_read",
    "why_not_openless",
]

# As the `entry_timeout` in a listing: the kernel is to look the name up before it uses it.
NAME_ONLY = -1.0

_DISABLE = "FSMOUNT_NO_SHIM"


def _load_shim() -> ctypes.CDLL | str:
    if os.environ.get(_DISABLE):
        return f"{_DISABLE} is set"
    if "pyfuse3" in sys.modules:
        return "pyfuse3 was imported before the shim"
    spec = importlib.util.find_spec("fsmount.fs._shim")
    if spec is None:
        return "the shim is not built; reinstall fsmount"
    try:
        return ctypes.CDLL(spec.origin, mode=ctypes.RTLD_GLOBAL)
    except OSError as error:
        return f"the shim does not load: {error}"


_shim = _load_shim()

# As a read, write or listing begins, its `value` is the thread that asked, or 0 if not known.
reader = ctypes.c_int() if isinstance(_shim, str) else ctypes.c_int.in_dll(_shim, "fsmount_reader")

# As `getattr` begins, its `value` says whether the kernel asks in order to read an open file.
stat_is_for_read = (
    ctypes.c_int.in_dll(_shim, "fsmount_stat_is_for_read")
    if not isinstance(_shim, str) and hasattr(_shim, "fsmount_stat_is_for_read")
    else ctypes.c_int()
)

# False also of a shim that was built from older source, under which writing needs `open`.
shim_passes_writes = hasattr(_shim, "fsmount_passes_writes")

# It looks up its own version, which takes ten times as long as the rest of it.
with standing_in("importlib.metadata", version=lambda _: "unknown", PackageNotFoundError=KeyError):
    import pyfuse3


def arguments() -> tuple[int, int, int]:
    """Returns the mode or whence, offset and length of the `fallocate` or `lseek` that begins.

    The shim passes those on as `setxattr` and `getxattr` of the empty name.
    """
    assert not isinstance(_shim, str)
    how, offset, length = (ctypes.c_int64 * 3).in_dll(_shim, "fsmount_arguments")
    return how, offset, length


def why_not_openless() -> str | None:
    """None if the kernel may skip open and opendir. Known once the mount has been initialised."""
    if isinstance(_shim, str):
        return _shim
    if ctypes.c_int.in_dll(_shim, "fsmount_is_openless").value:
        return None
    return "the kernel is older than 5.1, or pyfuse3 uses another copy of libfuse"
