"""The store's directory: its format version, its lock, and clearing up after a crash."""

import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cas.errors import InputError
from cas.util.durable import replacing, sync_directory

FORMAT = 1
DRAFTS, BLOBS, WORK, INDEX = "drafts", "blobs", "work", "index.sqlite"

_MARK = "fsmount-store.json"


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Create the store, or open it, for this process alone."""
    if path.exists() and not path.is_dir():
        raise InputError(f"the store {path} is not a directory")
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another server is using the store {path}") from None
        _check_format(path)
        shutil.rmtree(path / DRAFTS, ignore_errors=True)
        for name in (DRAFTS, BLOBS):
            (path / name).mkdir(mode=0o700, exist_ok=True)
        (path / INDEX).touch(mode=0o600)
        sync_directory(path)
        yield
    finally:
        os.close(descriptor)


def _check_format(path: Path) -> None:
    try:
        found = int(json.loads((path / _MARK).read_bytes())["format"])
    except FileNotFoundError:
        # We delete what we do not know in these, so they must be our own.
        if any(os.path.lexists(path / name) for name in (DRAFTS, BLOBS, WORK, INDEX)):
            raise InputError(
                f"{path} holds something else; give --store an empty directory"
            ) from None
        with replacing(path / _MARK) as file:
            file.write(json.dumps({"format": FORMAT}).encode())
        sync_directory(path.parent)
        return
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{path / _MARK} is damaged") from None
    if found > FORMAT:
        raise InputError(
            f"the store {path} has format {found}, and this fsmount reads up to {FORMAT}; "
            "upgrade fsmount"
        )
