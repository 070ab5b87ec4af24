"""What a mount has shown, in an SQLite file that outlives the daemon and the cache."""

import logging
import os
import sqlite3
import struct
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from hashlib import sha256
from pathlib import Path
from typing import TypeVar

import platformdirs

from cas.util.private import private_directory
from fsmount.view.marks import Mark, Record

log = logging.getLogger(__name__)

T = TypeVar("T")

VERSION = 1
MAX_BYTES = 64 << 20
_MAX_FILES, _MAX_TOTAL_BYTES = 1000, 512 << 20  # For all of a user's mount points.
_MARK = struct.Struct("<QQqq")
_ENTRY = struct.Struct("<QQQqq")
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE IF NOT EXISTS records (
        age INTEGER PRIMARY KEY, number INTEGER UNIQUE, moved INTEGER, is_top, own, marks
    );
    CREATE TABLE IF NOT EXISTS losses (time INTEGER);
    PRAGMA user_version = {VERSION};
    COMMIT;
"""
_SAVE = """
    REPLACE INTO records (number, moved, is_top, own, marks) SELECT ?1, ?2, ?3, ?4, ?5
    WHERE NOT EXISTS (SELECT 1 FROM records WHERE number = ?1 AND moved > ?2)
"""
_OLDEST = (
    "age IN (SELECT age FROM records WHERE marks NOT NULL OR NOT is_top ORDER BY age LIMIT 64)"
)


class _NewerError(Exception):
    """The file is in a format that we do not know."""


# Damage that SQLite does not notice shows as a value of another type or length.
_BAD_VALUES = (struct.error, TypeError, ValueError)
_FAILURES = (OSError, RuntimeError, sqlite3.Error, _NewerError, *_BAD_VALUES)


class HistoryStore:
    """Records by their directories' numbers. Every call blocks on the disk, and none fails."""

    def __init__(self, mount_point: Path, own_file: Path | None) -> None:
        self._mount_point = mount_point
        self._own_file = own_file
        self._lock = threading.Lock()
        self._database: sqlite3.Connection | None = None
        self._path: Path | None = None
        # When records were lost, after which no source can pass for one that is mounted first.
        self.lost_ns = 0

    def open(self) -> None:
        """Opens the file. Call this before mounting, while no path can lead into our mount."""
        self._use(lambda _: None)

    def load(self, number: int) -> Record | None:
        query = "SELECT own, marks FROM records WHERE number = ?"
        return self._use(lambda database: _record(database.execute(query, (number,)).fetchone()))

    def save(self, records: Mapping[int, tuple[Record, bool]], *, durably: bool) -> None:
        """Saves records, each with whether it is a top. With `durably` they survive a power cut."""
        rows = [
            (number, each.own.moved_ns, is_top, _MARK.pack(*each.own), _packed(each.marks))
            for number, (each, is_top) in records.items()
        ]

        def write(database: sqlite3.Connection) -> None:
            database.execute(f"PRAGMA synchronous = {'FULL' if durably else 'NORMAL'}")
            with database:
                database.executemany(_SAVE, rows)
                _trim(database)

        self._use(write)

    def close(self) -> None:
        with self._lock, suppress(sqlite3.Error):
            if self._database:
                self._database.close()

    def _use(self, action: Callable[[sqlite3.Connection], T]) -> T:
        with self._lock:
            try:
                if self._database is None:
                    self._path = _locate(self._mount_point, self._own_file)
                    self._open(self._path)
                assert self._database
                return action(self._database)
            except _FAILURES as error:
                database = self._recover(error)
            try:
                return action(database)
            except _FAILURES:  # What was saved from the file is damaged too.
                database.close()
                self._path = None
                return action(self._open(":memory:", has_lost=True))

    def _open(self, path: Path | str, *, has_lost: bool = False) -> sqlite3.Connection:
        database = self._database = sqlite3.connect(path, check_same_thread=False)
        if (version := _value(database, "PRAGMA user_version")) > VERSION:
            raise _NewerError(f"{path} is from a newer fsmount")
        if version == 0:
            database.execute("PRAGMA synchronous = OFF")  # There is nothing to lose yet.
            database.execute("PRAGMA journal_mode = WAL")
            database.executescript(_SCHEMA)
        database.execute("PRAGMA journal_size_limit = 4194304")
        if has_lost:
            with database:
                database.execute("INSERT INTO losses VALUES (?)", (time.time_ns(),))
        self.lost_ns = int(_value(database, "SELECT max(time) FROM losses") or 0)
        return database

    def _recover(self, error: Exception) -> sqlite3.Connection:
        """A damaged file is replaced. In place of one that cannot be used, memory will do."""
        broken, path, self._path = self._database, self._path, None
        is_damaged = type(error) is sqlite3.DatabaseError or isinstance(error, _BAD_VALUES)
        if broken:
            broken.close()
        if path and is_damaged:
            with suppress(OSError, sqlite3.Error):
                _remove(path)
                database, self._path = self._open(path, has_lost=True), path
                log.warning("every file will look changed, as %s was damaged", path)
                return database
        log.warning("times will not be kept for the next mount: %s", error)
        has_lost = path is not None and os.path.exists(path) and os.path.getsize(path) > 0
        database = self._open(":memory:", has_lost=has_lost)
        if path and has_lost and not is_damaged and not isinstance(error, _NewerError):
            with suppress(sqlite3.Error):
                with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as saved:
                    saved.backup(database)
                self.lost_ns = 0
        return database


def _value(database: sqlite3.Connection, query: str) -> int:
    value: int = database.execute(query).fetchone()[0]
    return value


def _record(row: tuple[bytes, bytes | None] | None) -> Record | None:
    if row is None:
        return None
    own, packed = Mark(*_MARK.unpack(row[0])), row[1]
    if packed is None:
        return Record(own)
    return Record(own, {each[0]: Mark(*each[1:]) for each in _ENTRY.iter_unpack(packed)})


def _packed(marks: Mapping[int, Mark] | None) -> bytes | None:
    return None if marks is None else b"".join([_ENTRY.pack(k, *v) for k, v in marks.items()])


def _trim(database: sqlite3.Connection) -> None:
    """Drops old records. A top keeps its mark, or the next mount would pass for the first."""
    page_bytes = _value(database, "PRAGMA page_size")
    while (
        _value(database, "PRAGMA page_count") - _value(database, "PRAGMA freelist_count")
    ) * page_bytes > MAX_BYTES:
        changes = database.total_changes
        database.execute(f"DELETE FROM records WHERE NOT is_top AND {_OLDEST}")
        if database.total_changes == changes:
            database.execute(f"UPDATE records SET marks = NULL WHERE is_top AND {_OLDEST}")
        if database.total_changes == changes:
            return


def _locate(mount_point: Path, own_file: Path | None) -> Path:
    """Returns the file to use. If a mount has its own, the mount point gets a link to that.

    So whichever is mounted on that point next carries on from what was last shown on it.
    """
    if own_file is None:
        path = _in_state_directory(mount_point)
        if path.is_symlink():
            target = path.resolve()
            path.unlink()
            _copy(target, path)
        return path
    path = own_file
    with suppress(OSError, RuntimeError):
        link = _in_state_directory(mount_point)
        if not path.exists():
            _copy(link, path)
        _remove(link)
        link.symlink_to(path)
    return path


def _in_state_directory(mount_point: Path) -> Path:
    name = sha256(os.fsencode(mount_point)).hexdigest()[:32]
    path = platformdirs.user_state_path("fsmount") / "times" / f"{name}.sqlite"
    if path.parent.resolve().is_relative_to(mount_point):
        raise OSError(f"{path.parent} is inside the mount point")
    private_directory(path.parent.parent)
    private_directory(path.parent)
    if os.path.lexists(path):
        with suppress(OSError):
            os.utime(path, follow_symlinks=False)
        return path
    with suppress(OSError):  # Another daemon may be doing the same.
        found = [(each.lstat(), each) for each in path.parent.glob("*.sqlite")]
        total = 0
        for count, (status, each) in enumerate(sorted(found, key=lambda f: -f[0].st_mtime), 1):
            total += status.st_size
            if count >= _MAX_FILES or total > _MAX_TOTAL_BYTES:
                _remove(each)
    return path


def _copy(origin: Path, path: Path) -> None:
    if origin.exists():
        with (
            suppress(sqlite3.Error),
            closing(sqlite3.connect(origin)) as old,
            closing(sqlite3.connect(path)) as new,
        ):
            old.backup(new)


def _remove(path: Path) -> None:
    for suffix in ("", "-wal", "-shm"):
        Path(f"{path}{suffix}").unlink(missing_ok=True)
