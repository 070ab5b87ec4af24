"""Stores blocks on as many servers as are wanted, in rendezvous order."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import trio
from cachetools import TTLCache

from cas.clients.arvados.connection import Connection
from cas.clients.arvados.locator import format_locator, parse_locator
from cas.clients.arvados.services import Service, rendezvous_order
from cas.digest import Digest
from cas.errors import CasError, DeniedError, InputError, UnavailableError
from cas.fetching.retry import StallTimer, retrying, stall_limit

_CHUNK_BYTES = 1 << 20
_MAX_LOCATOR_BYTES = 4096
_SUSPECT_SECONDS = 60.0
_STALLS_PER_TIMEOUT = 3  # So that a silent server leaves time for the next.


class BlockWriter:
    """Stores each block until it has its replicas, asking the servers that failed lately last."""

    def __init__(self, connection: Connection, services: Sequence[Service], replicas: int) -> None:
        self._connection = connection
        self._services = [service for service in services if service.is_writable]
        if not self._services:
            raise InputError("every block server is read-only")
        self._replicas = replicas
        self._stall_seconds = connection.timeout / _STALLS_PER_TIMEOUT
        self._suspects: TTLCache[Service, bool] = TTLCache(1024, _SUSPECT_SECONDS)

    def _order(self, block: Digest) -> list[Service]:
        return sorted(rendezvous_order(block, self._services), key=self._suspects.__contains__)

    async def accepts(self, block: Digest, hints: str) -> bool:
        """Whether a server still has the block, and honours this signature for our token."""
        http, headers = self._connection.http, self._connection.settings.authorization
        for service in self._order(block):
            url = f"{service.url}/{format_locator(block, hints)}"
            try:
                with stall_limit(self._stall_seconds, service.url):
                    async with http.request("HEAD", url, headers, service.url) as response:
                        if response.status == 200:
                            return True
            except CasError:
                self._suspects[service] = True
        return False

    async def store(self, block: Digest, data: bytes, advance: Callable[[int], None]) -> str:
        """Returns the hints, with the signature that proves that we had the block.

        `advance` is given the block's size in all, spread over the sending of its replicas.
        """
        stored: dict[str, int] = {}  # By URL, as a server that is listed twice makes one replica.
        hints, shown = "", 0

        def show(sent: int) -> None:
            nonlocal shown
            done = min((sum(stored.values()) * block.size + sent) // self._replicas, block.size)
            if done > shown:
                advance(done - shown)
                shown = done

        async def attempt(timer: StallTimer) -> str:
            nonlocal hints
            failures: list[CasError] = []
            for service in self._order(block):
                if service.url not in stored:
                    wanted = self._replicas - sum(stored.values())
                    try:
                        hints, stored[service.url] = await self._put(
                            service, block, data, wanted, timer, show
                        )
                    except CasError as error:
                        self._suspects[service] = True
                        failures.append(error)
                    if sum(stored.values()) >= self._replicas:
                        show(0)
                        return hints
            causes = "; ".join(map(str, failures)) or "no server is left; lower --replicas"
            may_pass = any(isinstance(failure, UnavailableError) for failure in failures)
            raise (UnavailableError if may_pass else CasError)(
                f"the block {format_locator(block)} has {sum(stored.values())} of "
                f"{self._replicas} replicas: {causes}"
            )

        return await retrying(attempt, self._connection.timeout, "Keep")

    async def _put(
        self,
        service: Service,
        block: Digest,
        data: bytes,
        wanted: int,
        timer: StallTimer,
        on_sent: Callable[[int], None],
    ) -> tuple[str, int]:
        """The hints, and how many replicas this made: a proxy makes several."""
        headers = self._connection.settings.authorization | {
            "Content-Length": str(block.size),
            "Content-Type": "application/octet-stream",
            "X-Keep-Desired-Replicas": str(wanted),
        }
        token = trio.lowlevel.current_trio_token()

        def chunks() -> Iterator[bytes]:
            for start in range(0, block.size, _CHUNK_BYTES):
                yield data[start : start + _CHUNK_BYTES]
                token.run_sync_soon(stall.extend)
                token.run_sync_soon(timer.reached, start, service.url)
                token.run_sync_soon(on_sent, start)

        url, http = f"{service.url}/{block.hash.hex()}", self._connection.http
        with stall_limit(self._stall_seconds, service.url) as stall:
            async with http.request("PUT", url, headers, service.url, chunks()) as response:
                if response.status in (401, 403):
                    raise DeniedError(f"{response.failure()} (check ARVADOS_API_TOKEN)")
                if response.status == 507:  # It is full, which no retry will cure.
                    raise CasError(str(response.failure()))
                if response.status != 200:
                    raise response.failure()
                count = response.headers.get("X-Keep-Replicas-Stored", "1")
                answer = await response.body(_MAX_LOCATOR_BYTES)
        with suppress(InputError, ValueError):
            confirmed, hints = parse_locator(answer.strip())
            if confirmed == block:
                return hints, int(count)
        raise CasError(f"{service.url} did not answer with the block's locator")
