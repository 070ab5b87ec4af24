"""The store's directory: its format version, its lock, and clearing up after a crash."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cas.server.store_format import StoreFormat, remove_drafts
from cas.util.durable import sync_directory

DRAFTS, BLOBS, WORK, INDEX = "drafts", "blobs", "work", "index.sqlite"

_FORMAT = StoreFormat(
    version=1,
    marker_name="fsmount-store.json",
    marker=b'{"format": %d}',
    version_in=lambda marker: int(json.loads(marker)["format"]),
    # We delete what we do not know in these, so they must be our own.
    is_in_the_way=lambda name: name in (DRAFTS, BLOBS, WORK, INDEX),
)


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Create the store, or open it, for this process alone."""
    with _FORMAT.claimed(path):
        for name in (DRAFTS, BLOBS):
            (path / name).mkdir(mode=0o700, exist_ok=True)
        remove_drafts(path / DRAFTS)
        (path / INDEX).touch(mode=0o600)
        sync_directory(path)
        yield
