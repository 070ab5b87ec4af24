"""Lets one task at a time import from a repository, so that the next finds its files in the store.

Servers that share an upstream announce their turns there, as records. An ActionCache cannot compare
and swap, so a server writes its claim, pauses for longer than a write takes, and goes ahead if the
claim is still its own. If two go ahead after all, some files are fetched twice, and no more.
"""

import json
import os
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from weakref import WeakValueDictionary

import trio

from cas.errors import ungrouped
from cas.server.reapi.errors import CallError
from cas.server.reapi.query import record_key
from cas.server.reapi.store import Store
from cas.util.threads import run_blocking, run_to_end

_CLAIM_SECONDS = 15.0  # For so long, a server that has died holds the others up.
_RENEWAL_SECONDS = 3.0
_PAUSE_SECONDS = 0.25


class Turns:
    """The turns at each repository."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._name = os.urandom(16).hex()
        self._locks: WeakValueDictionary[bytes, trio.Lock] = WeakValueDictionary()

    @asynccontextmanager
    async def taken(self, repository: bytes) -> AsyncIterator[None]:
        async with self._locks.setdefault(repository, trio.Lock()):
            if not self._store.is_shared:
                yield
                return
            key = record_key("turn", repository.hex())
            await self._claim(key)
            try:
                with ungrouped():
                    async with trio.open_nursery() as nursery:
                        nursery.start_soon(self._keep_claiming, key)
                        yield
                        nursery.cancel_scope.cancel()
            finally:
                await run_to_end(self._announce, key, -_CLAIM_SECONDS)

    async def _claim(self, key: bytes) -> None:
        while True:
            started = trio.current_time()
            if await run_blocking(self._is_another_at_it, key):
                await trio.sleep(_PAUSE_SECONDS)
                continue
            await run_blocking(self._announce, key, _CLAIM_SECONDS)
            took = trio.current_time() - started
            await trio.sleep(min(_PAUSE_SECONDS + 2 * took, _RENEWAL_SECONDS))
            if not await run_blocking(self._is_another_at_it, key):
                return

    async def _keep_claiming(self, key: bytes) -> None:
        while True:
            await trio.sleep(_RENEWAL_SECONDS)
            await run_blocking(self._announce, key, _CLAIM_SECONDS)

    def _is_another_at_it(self, key: bytes) -> bool:
        if (record := self._store.load_record(key)) is None:
            return False
        name, until = json.loads(record)
        # A later time than any claim has is that of a wrong clock.
        return bool(name != self._name and 0 < until - time.time() < 2 * _CLAIM_SECONDS)

    def _announce(self, key: bytes, seconds: float) -> None:
        with suppress(CallError):  # The import itself will meet the failure, if it lasts.
            self._store.save_record([key], json.dumps([self._name, time.time() + seconds]).encode())
