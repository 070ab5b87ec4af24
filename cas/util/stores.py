"""Tells a server's store from other directories, for whoever must not take it for their own."""

from contextlib import suppress
from pathlib import Path

SERVE_MARKER = "fsmount-store.json"
KEEP_MARKER, KEEP_MARKER_START = "format", b"fsmount keep store "


def server_of(path: Path) -> str | None:
    """Returns the command whose store `path` is, if it is one."""
    with suppress(OSError):
        if (path / SERVE_MARKER).is_file():
            return "fsmount serve"
        if (path / KEEP_MARKER).is_file():
            with (path / KEEP_MARKER).open("rb") as marker:
                if marker.read(len(KEEP_MARKER_START)) == KEEP_MARKER_START:
                    return "fsmount keep serve"
    return None
