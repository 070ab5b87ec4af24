"""The local store's database: small values, the order of use, and what must not be evicted."""

import os
import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_KEYS_PER_QUERY = 900
_MAPPED_BYTES = 1 << 40

# An entry without a row in `contents` is a file. A hold is a push, which has names, or a lease.
_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA journal_size_limit = 4194304;
PRAGMA foreign_keys = ON;
BEGIN;
CREATE TABLE IF NOT EXISTS entries (
    id INTEGER PRIMARY KEY, key BLOB UNIQUE, size INTEGER, used REAL, pins INTEGER DEFAULT 0);
CREATE INDEX IF NOT EXISTS evictable ON entries (used) WHERE pins = 0;
CREATE TABLE IF NOT EXISTS contents (
    id INTEGER PRIMARY KEY REFERENCES entries ON DELETE CASCADE, data BLOB);
CREATE TABLE IF NOT EXISTS holds (id INTEGER PRIMARY KEY, until REAL, leased INTEGER);
CREATE INDEX IF NOT EXISTS expiring ON holds (until);
CREATE TABLE IF NOT EXISTS held (
    hold INTEGER REFERENCES holds ON DELETE CASCADE, entry INTEGER,
    PRIMARY KEY (hold, entry)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS names (
    key BLOB PRIMARY KEY, hold INTEGER REFERENCES holds ON DELETE CASCADE) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS named ON names (hold);
CREATE TABLE IF NOT EXISTS totals AS SELECT 0 AS pinned, 0 AS leased;
CREATE TRIGGER IF NOT EXISTS pin AFTER INSERT ON held BEGIN
    UPDATE entries SET pins = pins + 1 WHERE id = new.entry; END;
CREATE TRIGGER IF NOT EXISTS unpin AFTER DELETE ON held BEGIN
    UPDATE entries SET pins = pins - 1 WHERE id = old.entry; END;
CREATE TRIGGER IF NOT EXISTS count_pinned AFTER UPDATE OF pins, size ON entries BEGIN
    UPDATE totals SET pinned = pinned + (new.pins > 0) * new.size - (old.pins > 0) * old.size; END;
CREATE TRIGGER IF NOT EXISTS lease AFTER INSERT ON holds BEGIN
    UPDATE totals SET leased = leased + new.leased; END;
CREATE TRIGGER IF NOT EXISTS release AFTER DELETE ON holds BEGIN
    UPDATE totals SET leased = leased - old.leased; END;
CREATE TRIGGER IF NOT EXISTS rename AFTER UPDATE ON names BEGIN
    DELETE FROM holds WHERE id = old.hold
    AND NOT EXISTS (SELECT 1 FROM names WHERE hold = old.hold); END;
COMMIT;
"""


def _connect(path: Path) -> sqlite3.Connection:
    # This VFS keeps the log's index in memory, and not in a file that a full disk would refuse.
    uri = f"{path.absolute().as_uri()}?vfs=unix-excl"
    return sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)


def _groups(keys: Sequence[bytes]) -> Iterator[list[bytearray]]:
    """Yields parameters for queries. For `bytes`, sqlite3 would first look for an adapter."""
    for start in range(0, len(keys), _KEYS_PER_QUERY):
        yield list(map(bytearray, keys[start : start + _KEYS_PER_QUERY]))


def _select(connection: sqlite3.Connection, query: str, keys: Sequence[bytes]) -> Iterator[Any]:
    for some in _groups(keys):
        yield from connection.execute(f"{query} WHERE key IN ({'?,' * (len(some) - 1)}?)", some)


class Index:
    """`values`, `absent` and the two `_between` are for any thread. The rest need `lock`."""

    def __init__(self, path: Path) -> None:
        self.lock = threading.RLock()
        self._path = path
        self._writer = _connect(path)
        if not self._number("PRAGMA page_count"):  # Setting it is a write, even if it is set.
            self._writer.execute("PRAGMA auto_vacuum = INCREMENTAL")
        self._writer.executescript(_SCHEMA)
        self._page_bytes = self._number("PRAGMA page_size")
        # One reader at a time is quickest: several would only pass the interpreter to and fro.
        self._reading = threading.Lock()
        self._reader = _connect(path)
        self._reader.execute(f"PRAGMA mmap_size = {_MAPPED_BYTES}")

    def close(self) -> None:
        with self.lock, self._reading:
            self._reader.close()
            self._writer.close()
        with suppress(OSError):  # SQLite has removed its log, and may find no inode for the next.
            (log := Path(f"{self._path}-wal")).touch(mode=0o600)
            owner = self._path.stat()  # root may have looked after another user's store.
            os.chown(log, owner.st_uid, owner.st_gid, follow_symlinks=False)

    def values(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        query = "SELECT key, data FROM entries JOIN contents USING (id)"
        with self._reading:
            return dict(_select(self._reader, query, keys))

    def absent(self, keys: Sequence[bytes]) -> set[bytes]:
        """Each row of a result lets other threads run, and in a cache most keys are present."""
        found: set[bytes] = set()
        with self._reading:
            for some in _groups(keys):
                asked = f"SELECT column1 FROM (VALUES {'(?),' * (len(some) - 1)}(?))"
                query = f"{asked} WHERE NOT EXISTS (SELECT 1 FROM entries WHERE key = column1)"
                found.update(key for (key,) in self._reader.execute(query, some))
        return found

    def values_between(self, low: bytes, high: bytes) -> dict[bytes, bytes]:
        query = "SELECT key, data FROM entries JOIN contents USING (id) WHERE key > ? AND key < ?"
        with self._reading:
            return dict(self._reader.execute(query, (low, high)))

    def size_between(self, low: bytes, high: bytes) -> int | None:
        """Of some entry whose key is in that range."""
        query = "SELECT max(size) FROM entries WHERE key > ? AND key < ?"
        with self._reading:
            size: int | None = self._reader.execute(query, (low, high)).fetchone()[0]
        return size

    @contextmanager
    def transaction(self, *, is_durable: bool = False) -> Iterator[None]:
        """A durable one also makes all before it durable, as they share one log."""
        self._writer.execute(f"PRAGMA synchronous = {'FULL' if is_durable else 'NORMAL'}")
        self._writer.execute("BEGIN IMMEDIATE")
        with self._writer:
            yield

    def add_entries(self, sizes: Mapping[bytes, int]) -> None:
        now = time.time()
        self._writer.executemany(
            "INSERT INTO entries (key, size, used) VALUES (?, ?, ?) "
            "ON CONFLICT (key) DO UPDATE SET size = excluded.size, used = excluded.used",
            ((key, size, now) for key, size in sizes.items()),
        )

    def add_values(self, values: Mapping[bytes, bytes]) -> None:
        self.add_entries({key: len(value) for key, value in values.items()})
        self._writer.executemany(
            "INSERT OR REPLACE INTO contents SELECT id, ? FROM entries WHERE key = ?",
            ((value, key) for key, value in values.items()),
        )

    def add_hold(
        self, keys: Sequence[bytes], until: float, names: Iterable[bytes], leased: int
    ) -> None:
        hold = self._writer.execute(
            "INSERT INTO holds VALUES (NULL, ?, ?)", (until, leased)
        ).lastrowid
        query = f"INSERT OR IGNORE INTO held SELECT {hold}, id FROM entries"
        list(_select(self._writer, query, keys))
        self._writer.executemany(
            "INSERT INTO names VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET hold = excluded.hold",
            ((name, hold) for name in names),
        )

    def holds_by_name(self) -> dict[bytes, int]:
        return dict(self._writer.execute("SELECT key, hold FROM names"))

    def bytes_held(self, name: bytes) -> int:
        query = "SELECT total(size) FROM names JOIN held USING (hold) JOIN entries ON id = entry"
        return int(self._writer.execute(f"{query} WHERE names.key = ?", (name,)).fetchone()[0])

    def release(self, keys: Sequence[bytes]) -> None:
        """Ends the holds that are named by any of `keys`, and takes these out of all others."""
        holds = list(_select(self._writer, "SELECT hold FROM names", keys))
        self._writer.executemany("DELETE FROM holds WHERE id = ?", holds)
        entries = _select(self._writer, "SELECT id, pins FROM entries", keys)
        pinned = [(entry,) for entry, pins in entries if pins]
        self._writer.executemany("DELETE FROM held WHERE entry = ?", pinned)

    def end_expired_holds(self) -> None:
        self._writer.execute("DELETE FROM holds WHERE until <= ?", (time.time(),))

    def mark_used(self, times: Mapping[bytes, float]) -> None:
        self._writer.executemany(
            "UPDATE entries SET used = ? WHERE key = ?",
            ((used, key) for key, used in times.items()),
        )

    def least_used(self, count: int) -> list[tuple[bytes, int]]:
        query = "SELECT key, size FROM entries WHERE pins = 0 ORDER BY used LIMIT ?"
        return self._writer.execute(query, (count,)).fetchall()

    def remove(self, keys: Sequence[bytes]) -> None:
        list(_select(self._writer, "DELETE FROM entries", keys))

    def shrink(self) -> None:
        self._writer.executescript("PRAGMA incremental_vacuum")

    def bytes_used(self) -> int:
        pages = self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")
        return pages * self._page_bytes

    def bytes_in_files(self) -> int:
        return self._number(
            "SELECT total(size) FROM entries WHERE id NOT IN (SELECT id FROM contents)"
        )

    def bytes_pinned(self) -> int:
        return self._number("SELECT pinned FROM totals")

    def bytes_leased(self) -> int:
        return self._number("SELECT leased FROM totals")

    def _number(self, query: str) -> int:
        return int(self._writer.execute(query).fetchone()[0])
