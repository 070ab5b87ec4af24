"""The cache as its users see it: a map of bytes that forgets what has not been used lately."""

import logging
import threading
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import lmdb
import trio

from cas.cache.directory import CacheDirectory
from cas.cache.rotation import Rotation
from cas.cache.segment import Record
from cas.errors import CasError, InputError

log = logging.getLogger(__name__)

_BUFFER_BYTES = 32 << 20
_BUFFERED_RECORD_OVERHEAD = 200
_ROOM_PATIENCE = 5.0
_GATHER_SECONDS = 0.02  # Each commit waits for the disk, so let a few records gather first.
_REFRESH_SECONDS = 0.5  # How long a segment that another process dropped may stay on disk.


class Cache:
    """Safe to use from any thread. Writes are buffered, and committed by the cache's own thread.

    No failure to store or find a record is an error: the origin still has the content.
    """

    def __init__(self, path: Path, size: int | None = None) -> None:
        self.path = path
        try:
            self._rotation = Rotation(CacheDirectory(path, size))
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"cannot use {path} as the cache: {cause}; set --cache-dir") from None
        self.folders = self._rotation.folders
        self._changed = threading.Condition()
        self._buffer: dict[bytes, bytes] = {}
        self._committing: dict[bytes, bytes] = {}
        self._buffered_bytes = 0
        self._closing = False
        self._last_failure = ""
        self._writer = threading.Thread(target=self._write_until_closed, name="cache writer")

    def __enter__(self) -> Self:
        self._writer.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._writer.join()
        self._rotation.segments = ()

    @property
    def size(self) -> int:
        return self._rotation.size

    def disk_bytes(self) -> int:
        return self._rotation.disk_bytes()

    def __contains__(self, key: bytes) -> bool:
        """Cheaper than `get`, but checks no checksum and does not count as a use."""
        if key in self._buffer or key in self._committing:
            return True
        return any(key in segment for segment in self._rotation.segments)

    def get(self, key: bytes) -> bytes | None:
        # A record moves in the order of these lookups, so none is missed on its way.
        value = self._buffer.get(key)
        if value is None:
            value = self._committing.get(key)
        if value is not None:
            return value
        for segment in self._rotation.segments:
            value = segment.get(key)
            if value is not None:
                if segment.sequence in self._rotation.aging and self._has_room():
                    self.put_nowait([(key, value)])
                return value
        return None

    def put_nowait(self, records: Iterable[Record]) -> None:
        """Make `records` readable at once. They are dropped if the disk is far behind."""
        with self._changed:
            if self._buffered_bytes >= 2 * _BUFFER_BYTES:
                return
            was_idle = not self._buffer
            for key, value in records:
                self._buffer[key] = value
                self._buffered_bytes += len(value) + _BUFFERED_RECORD_OVERHEAD
            if was_idle or not self._has_room():
                self._changed.notify_all()

    def put_blocking(self, records: Iterable[Record]) -> None:
        """As `put_nowait`, then hold the producer back to the speed of the disk."""
        self.put_nowait(records)
        self._wait_for_room()

    async def wait_for_room(self) -> None:
        if not self._has_room():
            await trio.to_thread.run_sync(self._wait_for_room, abandon_on_cancel=True)

    def _wait_for_room(self) -> None:
        with self._changed:
            self._changed.wait_for(self._has_room, _ROOM_PATIENCE)

    def _has_room(self) -> bool:
        return self._buffered_bytes < _BUFFER_BYTES

    def _write_until_closed(self) -> None:
        next_reader_check = 0.0
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._buffer or self._closing, _REFRESH_SECONDS)
                self._changed.wait_for(
                    lambda: not self._has_room() or self._closing, _GATHER_SECONDS
                )
                if self._closing and not self._buffer:
                    return self._commit([])
                self._committing = self._buffer
                self._buffer = {}
                taken_bytes = self._buffered_bytes
            self._commit(list(self._committing.items()))
            with self._changed:
                self._committing = {}
                self._buffered_bytes -= taken_bytes
                self._changed.notify_all()
            if time.monotonic() >= next_reader_check:
                next_reader_check = time.monotonic() + _REFRESH_SECONDS
                self._free_stale_readers()

    def _free_stale_readers(self) -> None:
        for segment in self._rotation.segments:
            segment.free_stale_readers()

    def _commit(self, records: list[Record]) -> None:
        try:
            if records:
                self._rotation.write(records)
            else:
                self._rotation.refresh()
            if self.folders.needs_measuring():
                self._rotation.fit()
        except (lmdb.Error, OSError, CasError) as error:
            if str(error) != self._last_failure:
                log.warning("cannot write to the cache %s: %s", self.path, error)
            self._last_failure = str(error)
