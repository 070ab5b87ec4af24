"""The store's directory: its format version, its lock, and clearing up after a crash."""

import json
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from cas.errors import InputError
from cas.server.store_format import StoreFormat, remove_drafts
from cas.util.durable import sync_directory
from cas.util.private import make_private, private_directory
from cas.util.stores import SERVE_MARKER, server_of

DRAFTS, BLOBS, WORK, INDEX = "drafts", "blobs", "work", "index.sqlite"
CONTROL = "control.sock"

_FORMAT = StoreFormat(
    version=1,
    marker_name=SERVE_MARKER,
    marker=b'{"format": %d}',
    version_in=lambda marker: int(json.loads(marker)["format"]),
    # We delete what we do not know in these, so they must be our own.
    is_in_the_way=lambda name: name in (DRAFTS, BLOBS, WORK, INDEX),
)


def opened(path: Path) -> AbstractContextManager[None]:
    """Locks a store that exists. Raises `BusyError` if its server runs."""
    os.listdir(path)  # Whose failure has the cause.
    if (server := server_of(path)) != "fsmount serve":
        other = f", but of '{server}'" if server else "; give the directory that it has as --store"
        raise InputError(f"{path} is not a store of 'fsmount serve'{other}")
    return _FORMAT.opened(path)


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Create the store, or open it, for this process alone."""
    with _FORMAT.claimed(path):
        for name in (DRAFTS, BLOBS):
            private_directory(path / name)
        remove_drafts(path / DRAFTS)
        (path / INDEX).touch(mode=0o600)
        for each in path.glob(f"{INDEX}*"):  # With SQLite's log.
            make_private(each)
        sync_directory(path)
        yield
