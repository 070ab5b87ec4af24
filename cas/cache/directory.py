"""The cache directory: its ownership, format version, size setting and writers' lock."""

import json
import logging
import os
import threading
from contextlib import AbstractContextManager
from pathlib import Path

from cas.errors import InputError, is_disk_full
from cas.util.locks import locked
from cas.util.private import make_private
from cas.util.stores import server_of

log = logging.getLogger(__name__)

FORMAT = 1
DEFAULT_SIZE = 10 << 30
MIN_SIZE = 16 << 20
MAX_SIZE = 32 << 40  # The whole cache is mapped, and address space ends at 128 TiB.

_LOCK_SECONDS = 10.0


class CacheDirectory:
    def __init__(self, path: Path, size: int | None) -> None:
        """Open or create the directory. A `size` is remembered for every user of the cache."""
        if size is not None and not MIN_SIZE <= size <= MAX_SIZE:
            raise InputError("the cache size must be between 16M and 32T")
        self.path = path
        self.segments = path / f"segments-{FORMAT}"
        self.folders = path / f"folders-{FORMAT}"
        self.pins = path / f"pins-{FORMAT}"
        self._settings = path / "fsmount-cache.json"
        stored = self.stored_size()
        if stored is None and (server := server_of(path)):
            hint = "see 'fsmount store list', or " if server == "fsmount serve" else ""
            raise InputError(
                f"{path} is a server's store, of '{server}', and not a cache; "
                f"{hint}set another --cache-dir"
            )
        self._size = size or stored or DEFAULT_SIZE
        try:
            self.create()
            if stored not in (None, self._size):
                self._write_settings()
        except OSError as error:
            if not is_disk_full(error):
                raise
            outcome = "keeps its size" if stored else "holds nothing"
            log.warning("the disk is full, so the cache %s %s for now", path, outcome)

    def create(self) -> None:
        """Make whatever is missing, which is everything after a user has deleted the cache."""
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        for private in (self.segments, self.folders, self.pins):
            private.mkdir(mode=0o700, exist_ok=True)
            if private.lstat().st_uid != os.geteuid():
                raise InputError(f"the cache {self.path} belongs to another user; set --cache-dir")
            make_private(private)
        if self.stored_size() is None:
            self._write_settings()

    def current_size(self) -> int:
        self._size = self.stored_size() or self._size
        return self._size

    def free_bytes(self) -> int:
        """Returns what its disk has left, or `MAX_SIZE` if that does not say."""
        try:
            status = os.statvfs(self.path)
        except OSError:
            return MAX_SIZE
        return status.f_bavail * status.f_frsize if status.f_blocks else MAX_SIZE

    def stored_size(self) -> int | None:
        """None if the settings are missing or garbage, which loses nothing: they are rewritten."""
        try:
            settings = json.loads(self._settings.read_bytes())
            if settings["format"] > FORMAT:
                raise InputError(
                    f"the cache {self.path} has format {settings['format']}, and this fsmount "
                    f"reads up to {FORMAT}; upgrade fsmount or set another --cache-dir"
                )
            size = int(settings["size"])
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            return None
        return size if MIN_SIZE <= size <= MAX_SIZE else None

    def _write_settings(self) -> None:
        draft = self._settings.with_suffix(f".{threading.get_native_id()}")
        try:
            with open(draft, "w", opener=_open_private) as file:
                json.dump({"format": FORMAT, "size": self._size}, file)
            draft.replace(self._settings)
        finally:
            draft.unlink(missing_ok=True)

    def locked(self) -> AbstractContextManager[None]:
        """Exclude other writers. A stopped holder must not hang us for ever."""
        busy = TimeoutError("another process keeps the cache locked")
        return locked(self.segments, or_raise=busy, after=_LOCK_SECONDS)


def _open_private(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW, 0o600)
