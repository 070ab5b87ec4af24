"""The slash-separated names of artifacts, and of the files in a package."""

from collections.abc import Iterable

from cas.errors import InputError
from cas.util.text import quoted

_MAX_SEGMENT_BYTES = 255
_MAX_PATH_BYTES = 4095
_MAX_SEGMENTS = 256


def check_paths(paths: Iterable[bytes], where: str) -> None:
    """Refuse them unless they can all be files in one tree."""
    files: set[bytes] = set()
    directories: set[bytes] = set()
    for path in paths:
        segments = path.split(b"/")
        if b"\0" in path or not {b"", b".", b".."}.isdisjoint(segments):
            raise InputError(f"{where}: {quoted(path)} is not a plain relative path")
        is_long = len(path) > _MAX_PATH_BYTES or max(map(len, segments)) > _MAX_SEGMENT_BYTES
        if is_long or len(segments) > _MAX_SEGMENTS:
            raise InputError(
                f"{where}: {quoted(path)} is past the limit of {_MAX_PATH_BYTES} bytes, "
                f"{_MAX_SEGMENTS} names, or {_MAX_SEGMENT_BYTES} bytes in a name"
            )
        if path in files:
            raise InputError(f"{where}: {quoted(path)} appears twice")
        files.add(path)
        while (path := path.rpartition(b"/")[0]) and path not in directories:
            directories.add(path)
    if clashes := files & directories:
        raise InputError(f"{where}: {quoted(min(clashes))} is both a file and a directory")
