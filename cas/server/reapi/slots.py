"""How many fetches run at once. One whose origin is silent makes way for others and its mirrors."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from weakref import WeakValueDictionary

import trio

from cas.errors import UnavailableError
from cas.fetching.retry import report_outage
from cas.util.text import redacted
from cas.util.urls import site_of

_RUNNING = 32
_FROM_A_SITE = 16
_SILENT = 128  # Beside those that are running.
_SILENCE_SECONDS = 3.0


class Slots:
    """Admits fetches, by site and in all."""

    def __init__(self) -> None:
        self.running = trio.Semaphore(_RUNNING)
        self._silent = trio.Semaphore(_SILENT)
        self._by_site: WeakValueDictionary[object, trio.Semaphore] = WeakValueDictionary()

    @asynccontextmanager
    async def taken(self, url: str, is_silent: Callable[[], bool]) -> AsyncIterator[None]:
        """`is_silent` says whether the origin owes data, and has sent none since the last call."""
        site = self._by_site.setdefault(site_of(url), trio.Semaphore(_FROM_A_SITE))
        silence = UnavailableError(f"{redacted(url)} did not answer")
        held = self.running

        async def watch() -> None:
            nonlocal held
            await trio.sleep(_SILENCE_SECONDS)
            while not is_silent():  # noqa: ASYNC110  Silence is the lack of an event.
                await trio.sleep(_SILENCE_SECONDS)
            report_outage(silence)
            await self._silent.acquire()
            held.release()
            held = self._silent

        with trio.move_on_after(_SILENCE_SECONDS) as queueing:
            await site.acquire()
        if queueing.cancelled_caught:
            report_outage(silence)
            await site.acquire()
        try:
            await held.acquire()
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(watch)
                    yield
                    nursery.cancel_scope.cancel()
            finally:
                held.release()
        finally:
            site.release()
