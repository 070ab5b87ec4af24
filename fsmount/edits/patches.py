"""A change as text in git's format, which `git apply` and `patch -p1` take."""

import io
import os
import re
import stat
from collections.abc import Iterator
from itertools import pairwise

from fsmount.edits.line_matches import Lines, Match, matches

MAX_TEXT_BYTES = 8 << 20

_CONTEXT_LINES = 3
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
        if old_mode == mode:  # git skips a header that has nothing but its first line.
            yield b"dissimilarity index 100%\n"
        yield b"Binary files %b and %b differ\n" % (before, after)
        return
    before, after = (name + b"\t" * (b" " in name) for name in (before, after))
    yield b"--- %b\n+++ %b\n" % (before, after)
    yield from _hunks(io.BytesIO(old).readlines(), io.BytesIO(new).readlines())


def _hunks(old: Lines, new: Lines) -> Iterator[bytes]:
    changes: list[tuple[slice, slice]] = []  # The lines that go, and those that take their place.
    runs = [Match(0, 0, 0), *matches(old, new), Match(len(old), len(new), 0)]
    for last, run in pairwise(runs):
        gone, come = slice(last.old + last.length, run.old), slice(last.new + last.length, run.new)
        if gone.start < gone.stop or come.start < come.stop:
            if changes and gone.start - changes[-1][0].stop > 2 * _CONTEXT_LINES:
                yield _hunk(old, new, changes)
                changes = []
            changes.append((gone, come))
    yield _hunk(old, new, changes)


def _hunk(old: Lines, new: Lines, changes: list[tuple[slice, slice]]) -> bytes:
    (first_gone, first_come), (last_gone, last_come) = changes[0], changes[-1]
    lead = min(_CONTEXT_LINES, first_gone.start)
    trail = min(_CONTEXT_LINES, len(old) - last_gone.stop)
    old_range = _range(first_gone.start - lead, last_gone.stop + trail)
    new_range = _range(first_come.start - lead, last_come.stop + trail)
    parts, position = [b"@@ -%b +%b @@\n" % (old_range, new_range)], first_gone.start - lead
    for gone, come in changes:
        parts.append(_marked(b" ", old[position : gone.start]))
        parts += _marked(b"-", old[gone]), _marked(b"+", new[come])
        position = gone.stop
    return b"".join([*parts, _marked(b" ", old[position : position + trail])])


def _range(start: int, stop: int) -> bytes:
    """An empty one is given by the line before it."""
    return b"%d" % stop if stop - start == 1 else b"%d,%d" % (start + (stop > start), stop - start)


def _marked(mark: bytes, lines: Lines) -> bytes:
    if not lines:
        return b""
    ending = b"" if lines[-1].endswith(b"\n") else b"\n\\ No newline at end of file\n"
    return mark + mark.join(lines) + ending


def _git_mode(mode: int) -> int:
    if stat.S_ISREG(mode):
        return stat.S_IFREG | (0o755 if mode & stat.S_IXUSR else 0o644)
    return stat.S_IFLNK if stat.S_ISLNK(mode) else 0


def _quoted(path: str) -> bytes:
    name = os.fsencode(path)
    escaped = _ODD.sub(lambda match: b"\\%03o" % match[0][0], name)
    return name if escaped == name else b'"%b"' % escaped
