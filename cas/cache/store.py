"""The cache as its users see it: a map of bytes that forgets what has not been used lately."""

import copy
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Self

import trio

from cas.cache.directory import CacheDirectory
from cas.cache.rotation import Rotation
from cas.cache.segment import Record
from cas.cache.writer import Writer
from cas.errors import InputError


class Cache:
    """Records by key, for any thread. Writes are buffered, and committed by a thread of its own.

    No failure to store or find a record is an error: the origin still has the content.
    """

    def __init__(self, path: Path, size: int | None = None) -> None:
        self.path = path
        try:
            self.rotation = Rotation(CacheDirectory(path, size))
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"cannot use {path} as the cache: {cause}; set --cache-dir") from None
        self.folders = self.rotation.folders
        self._writer = Writer(self.rotation)
        self._prefers_pins = False
        self._observer: Callable[[Record], None] | None = None

    def __enter__(self) -> Self:
        self._writer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.close()
        self.rotation.close()

    def preferring_pins(self) -> Self:
        """A view in which a source's root is the one that was pinned, and so is whole."""
        view = copy.copy(self)
        view._prefers_pins = True
        return view

    def observed(self, observer: Callable[[Record], None]) -> Self:
        """A view that shows `observer` every record that is read or written through it."""
        view = copy.copy(self)
        view._observer = observer
        return view

    @property
    def limit(self) -> int:
        return self.rotation.limit

    @property
    def size(self) -> int:
        """The room for what is not pinned, within the limit and on the disk."""
        return max(self.rotation.size - self.rotation.pinned_bytes, self.rotation.size // 4)

    @property
    def remedy(self) -> str:
        """Tells a user how to give it more room."""
        if self.rotation.size == self.rotation.mappable < self.limit:
            return "raise ulimit -v"
        return "raise --cache-size" if self.rotation.size == self.limit else "free some of its disk"

    @property
    def scratch_bytes(self) -> int:
        """What one batch should put in a scratch folder, as several are under way at a time."""
        return self.size // 16

    def disk_bytes(self) -> int:
        return self.rotation.disk_bytes()

    def __contains__(self, key: bytes) -> bool:
        """Cheaper than `get`, but checks no checksum and does not count as a use."""
        if key in self._writer.buffer or key in self._writer.committing:
            return True
        for segment in self.rotation.readable:  # noqa: SIM110  Called for every file.
            if key in segment:
                return True
        return False

    def get(self, key: bytes) -> bytes | None:
        value = self._pinned(key) if self._prefers_pins else None
        if value is None:
            value = self._writer.buffer.get(key)
        if value is None:
            value = self._writer.committing.get(key)
        if value is None:
            value = self._stored(key)
        if self._observer and value is not None:
            self._observer((key, value))
        return value

    def _pinned(self, key: bytes) -> bytes | None:
        return next((v for pin in self.rotation.pins if (v := pin.get(key)) is not None), None)

    def _stored(self, key: bytes) -> bytes | None:
        for segment in self.rotation.readable:
            value = segment.get(key)
            if value is not None:
                if segment.sequence in self.rotation.aging and self._writer.has_room():
                    self._writer.add([(key, value)])
                return value
        return None

    def put_nowait(self, records: Iterable[Record]) -> None:
        """Make `records` readable at once. They are dropped if the disk is far behind."""
        if self._observer:
            records = list(records)
            for record in records:
                self._observer(record)
        self._writer.add(records)

    def put_blocking(self, records: Iterable[Record]) -> None:
        """As `put_nowait`, then hold the producer back to the speed of the disk."""
        self.put_nowait(records)
        self._writer.wait_for_room()

    async def wait_for_room(self) -> None:
        if not self._writer.has_room():
            await trio.to_thread.run_sync(self._writer.wait_for_room, abandon_on_cancel=True)

    async def evict_all(self) -> None:
        """Gives the disk back all that is not pinned or in use."""
        await trio.to_thread.run_sync(self._writer.evict_all, abandon_on_cancel=True)

    async def flush(self) -> None:
        """Wait until what was put is on disk, and what others did there has been noticed."""
        await trio.to_thread.run_sync(self._writer.flush, abandon_on_cancel=True)
