"""The hints of one manifest's blocks, renewed before their signatures run out."""

import math
import time
from collections.abc import Awaitable, Callable

import trio

from cas.clients.arvados.locator import expiry, locators_in
from cas.digest import Digest
from cas.util.tasks import SharedTasks
from cas.util.threads import run_blocking

_LONGEST_MARGIN = 3600.0
_RETRY_SECONDS = 5.0


class Signatures:
    """The current hints for each block of one manifest."""

    def __init__(self, reload: Callable[[], Awaitable[bytes]], nursery: trio.Nursery) -> None:
        """`reload` gives a freshly signed manifest. Until one is adopted, none is known."""
        self._reload = reload
        self._renewal: SharedTasks[None, None] = SharedTasks(nursery)
        self._hints: dict[Digest, str] = {}
        self._renew_at = self._expires_at = -math.inf

    def of(self, block: Digest) -> str:
        return self._hints.get(block, "")

    async def adopt(self, manifest: bytes) -> None:
        def gather() -> tuple[dict[Digest, str], float]:
            hints = {block: hint for block, hint in locators_in(manifest) if hint}
            return self._hints | hints, min(map(expiry, hints.values()), default=math.inf)

        self._hints, self._expires_at = await run_blocking(gather)
        left = self._expires_at - time.time()
        # If they come expired, then our clock is wrong or asking again will not help.
        self._renew_at = self._expires_at - min(left / 2, _LONGEST_MARGIN) if left > 0 else math.inf

    async def keep_fresh(self) -> None:
        """Waits only if the signatures at hand are of no use. A failure is left to the reader."""
        if time.time() >= self._renew_at:
            task = self._renewal.join(None, self._renew)
            if time.time() >= self._expires_at:
                await task.wait_quietly()

    async def renew(self) -> None:
        await self._renewal.join(None, self._renew).wait()

    async def _renew(self) -> None:
        try:
            await self.adopt(await self._reload())
        except Exception:
            self._renew_at = time.time() + _RETRY_SECONDS
            raise
