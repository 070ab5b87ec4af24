"""A change as text in git's format, which `git apply` and `patch -p1` take."""

import difflib
import os
import re
import stat
from collections.abc import Iterator

MAX_TEXT_BYTES = 8 << 20

_ODD = re.compile(rb'[^ -~]|["\\]')


def patch_of(
    old_path: str, path: str, modes: tuple[int, int], old: bytes | None, new: bytes | None
) -> Iterator[bytes]:
    """A mode is 0 where there is no file, and content is None if it is too large to show."""
    old_mode, mode = map(_git_mode, modes)
    if old_mode and mode and stat.S_IFMT(old_mode) != stat.S_IFMT(mode):
        yield from patch_of(old_path, old_path, (old_mode, 0), old, b"")
        yield from patch_of(path, path, (0, mode), b"", new)
        return
    is_same = old is not None and old == new
    if is_same and (old_path, old_mode) == (path, mode):
        return
    before, after = _quoted(f"a/{old_path}"), _quoted(f"b/{path}")
    yield b"diff --git %b %b\n" % (before, after)
    if not old_mode:
        before = b"/dev/null"
        yield b"new file mode %o\n" % mode
    elif not mode:
        after = b"/dev/null"
        yield b"deleted file mode %o\n" % old_mode
    elif old_mode != mode:
        yield b"old mode %o\nnew mode %o\n" % (old_mode, mode)
    if old_path != path:
        yield b"rename from %b\nrename to %b\n" % (_quoted(old_path), _quoted(path))
    if is_same:
        return
    if old is None or new is None or b"\0" in old or b"\0" in new:
        yield b"Binary files %b and %b differ\n" % (before, after)
        return
    before, after = (name + b"\t" * (b" " in name) for name in (before, after))
    for line in difflib.diff_bytes(difflib.unified_diff, _lines(old), _lines(new), before, after):
        yield line if line.endswith(b"\n") else line + b"\n\\ No newline at end of file\n"


def _git_mode(mode: int) -> int:
    if stat.S_ISREG(mode):
        return stat.S_IFREG | (0o755 if mode & stat.S_IXUSR else 0o644)
    return stat.S_IFLNK if stat.S_ISLNK(mode) else 0


def _lines(text: bytes) -> list[bytes]:
    return re.findall(rb"[^\n]*\n|[^\n]+", text)


def _quoted(path: str) -> bytes:
    name = os.fsencode(path)
    escaped = _ODD.sub(lambda match: b"\\%03o" % match[0][0], name)
    return name if escaped == name else b'"%b"' % escaped
