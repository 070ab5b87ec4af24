"""What an origin last answered, kept in the cache for when it cannot or need not be asked."""

import hashlib
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Generic, TypeVar

import trio

from cas.cache.store import Cache
from cas.errors import OUTAGES, CasError, OfflineError, ungrouped
from cas.fetching.claims import fetch_once
from cas.fetching.context import FetchContext
from cas.fetching.notes import is_replaying, noted, replayed
from cas.fetching.retry import on_outage

T = TypeVar("T")
Record = dict[str, Any]  # As JSON.


class Recorded(ABC, Generic[T]):
    """Something that its origin may change, and that can be opened again from a small record."""

    context: FetchContext
    name: str
    key: tuple[object, ...]  # Whatever decides the content, as JSON values, and no credentials.
    needs_network = True
    is_download = False  # Whether asking brings all the content, and so is worth sharing.

    @abstractmethod
    async def ask(self, known: Record | None) -> tuple[Record, T]:
        """Ask the origin. Returns what to record, and what `open` would make of that."""

    @abstractmethod
    async def open(self, record: Record) -> T:
        """Without the network, as far as the cache allows."""

    def fits(self, known: Record) -> bool:
        """Whether the record may be used at all."""
        return True

    def is_current(self, known: Record) -> bool:
        """Whether the record spares asking."""
        return False

    async def resolve(self) -> T:
        if is_replaying():
            return await self._open_noted()
        known = self.load(self.context.cache)
        if known and (self.is_current(known) or (self.context.recalls and self.needs_network)):
            return self._note(known, await self.open(known))
        if self.context.offline and self.needs_network:
            raise OfflineError(self.name)
        if known or not self.is_download:
            return self._note(*await self._ask_and_save(known))
        counts, find = self.context.statistics, partial(self.load, self.context.cache)
        outcome: tuple[Record, T] | Record = await fetch_once(
            self._cache_key,
            partial(self._ask_and_save, None),
            find,
            self.context,
            lambda: counts.bytes_fetched,
        )
        if isinstance(outcome, tuple):
            return self._note(*outcome)
        return self._note(outcome, await self.open(outcome))

    def _note(self, record: Record, opened: T) -> T:
        noted(self.note_key, json.dumps(record))
        return opened

    async def _open_noted(self) -> T:
        return await self.open(json.loads(replayed(self.note_key, self.name)))

    async def _ask_and_save(self, known: Record | None) -> tuple[Record, T]:
        record, opened = await self.context.making_room(partial(self.ask, known))
        if record != known:
            self.save(record)
        return record, opened

    async def recall(self) -> T:
        """For an origin that is down. A pinned record comes first, as its content is all there."""
        if is_replaying():
            return await self._open_noted()
        if not self.needs_network or not (known := self.load(self.context.cache.preferring_pins())):
            raise OfflineError(self.name)
        return self._note(known, await self.open(known))

    def load(self, cache: Cache) -> Record | None:
        stored = cache.get(self._cache_key)
        known = None if stored is None else dict(json.loads(stored))
        return known if known and self.fits(known) else None

    def save(self, record: Record) -> None:
        self.context.cache.put_nowait([(self._cache_key, json.dumps(record).encode())])

    @property
    def note_key(self) -> str:
        return self._cache_key.hex()

    @property
    def _cache_key(self) -> bytes:
        # Hashed, since a URL's query can be a secret and keys are limited in length.
        return b"root:" + hashlib.sha256(json.dumps(self.key).encode()).digest()


async def ask_or_fall_back(
    ask: Callable[[], Awaitable[T]],
    fall_back: Callable[[str], Awaitable[bool]],
    wait: float = math.inf,
) -> T:
    """Calls `fall_back` with the cause if the origin is down, or silent for `wait` seconds.

    If that returns true, an outage is raised and not waited out. A slow answer is still awaited.
    """
    outages: list[CasError] = []
    is_down = trio.Event()

    def note(error: CasError) -> None:
        outages.append(error)
        is_down.set()

    async def watch() -> None:
        with trio.move_on_after(wait):
            await is_down.wait()
        if await fall_back(str(outages[-1]) if outages else f"no answer within {wait:g} s"):
            await is_down.wait()
            nursery.cancel_scope.cancel()

    with ungrouped():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch)
            try:
                with on_outage(note):
                    answer = await ask()
            except OUTAGES as error:
                note(error)
            else:
                nursery.cancel_scope.cancel()
                return answer
    raise outages[-1]
