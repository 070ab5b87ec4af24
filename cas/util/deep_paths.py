"""Calls on local trees that may be deeper than Python's stack, with paths past PATH_MAX."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

_PATH_MAX = 4096


def call_at(call: Callable[..., T], path: bytes | Path, *rest: Any, **named: Any) -> T:
    """Returns `call(path, ...)`, having opened the start of a path that is too long for it."""
    short = os.fsencode(path)
    if len(short) < _PATH_MAX:
        return call(short, *rest, **named)
    with ExitStack() as exits:
        try:
            while len(short) >= _PATH_MAX and (cut := short.rfind(b"/", 64, _PATH_MAX)) > 0:
                exits.callback(os.close, start := os.open(short[:cut], os.O_PATH))
                short = b"/proc/self/fd/%d%b" % (start, short[cut:])
            return call(short, *rest, **named)
        except OSError as error:
            error.filename = path
            raise


def names_in(directory: bytes) -> list[bytes]:
    return [name for name, _ in call_at(_children, directory)]


def paths_below(top: bytes | Path) -> Iterator[tuple[bytes, bool]]:
    """Yields each path and whether it is a directory, parents first. No link is followed.

    A directory that is removed meanwhile counts as empty.
    """
    pending = [os.fsencode(top)]
    while pending:
        parent = pending.pop()
        with suppress(FileNotFoundError):
            for name, is_directory in call_at(_children, parent):
                yield parent + b"/" + name, is_directory
                if is_directory:
                    pending.append(parent + b"/" + name)


def _children(path: bytes) -> list[tuple[bytes, bool]]:
    with os.scandir(path) as entries:
        return [(each.name, each.is_dir(follow_symlinks=False)) for each in entries]


def remove_tree(top: bytes | Path) -> None:
    """Removes as much as it can of a directory that no other user can change."""
    directories = [os.fsencode(top)]
    with suppress(OSError):
        for path, is_directory in paths_below(top):
            if is_directory:
                directories.append(path)
            else:
                with suppress(OSError):
                    call_at(os.unlink, path)
    for path in reversed(directories):
        with suppress(OSError):
            call_at(os.rmdir, path)
