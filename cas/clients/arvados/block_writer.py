"""Stores blocks on as many servers as are wanted, in rendezvous order."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import trio
from cachetools import TTLCache

from cas.clients.arvados.block_failures import write_failure
from cas.clients.arvados.connection import Connection
from cas.clients.arvados.locator import format_locator, parse_locator
from cas.clients.arvados.services import rendezvous_order
from cas.digest import Digest
from cas.errors import CasError, DeniedError, InputError, UnavailableError
from cas.fetching.retry import StallTimer, first_success, retrying, stall_limit

_CHUNK_BYTES = 256 << 10
_MAX_LOCATOR_BYTES = 4096
_SUSPECT_SECONDS = 60.0
_HEAD_STARTS_PER_TIMEOUT = 3  # So that a silent server leaves time for the next.
_LONGEST_HEAD_START = 30.0
_ANY_CLASS = ""
_CONFIRMATION = re.compile(r"([^\s,=]+)\s*=\s*([0-9]{1,9})")


class Redundancy(NamedTuple):
    """How many copies each block gets in each of the storage classes, or else in any."""

    replicas: int
    classes: Sequence[str] = ()


class BlockWriter:
    """Stores each block until it has its replicas, asking the servers that failed lately last."""

    def __init__(self, connection: Connection, redundancy: Redundancy) -> None:
        self.connection = connection
        self.redundancy = redundancy
        self.head_start = min(connection.timeout / _HEAD_STARTS_PER_TIMEOUT, _LONGEST_HEAD_START)
        self.suspects: TTLCache[str, bool] = TTLCache(1024, _SUSPECT_SECONDS)

    async def urls_for(self, block: Digest) -> list[str]:
        """Each once, as a server that is listed twice makes one replica."""
        services = rendezvous_order(block, await self.connection.services())
        urls = dict.fromkeys(service.url for service in services if service.is_writable)
        if not urls:
            raise InputError("every block server is read-only")
        return sorted(urls, key=self.suspects.__contains__)

    async def accepts(self, block: Digest, hints: str) -> bool:
        """Whether a server still has the block, and honours this signature for our token."""
        http, headers = self.connection.http, self.connection.settings.authorization
        for server in await self.urls_for(block):
            url = f"{server}/{format_locator(block, hints)}"
            try:
                with stall_limit(self.head_start, server):
                    async with http.request("HEAD", url, headers, server) as response:
                        if response.status == 200:
                            return True
            except CasError:
                self.suspects[server] = True
        return False

    async def store(self, block: Digest, data: bytes, advance: Callable[[int], None]) -> str:
        """Returns the hints, with the signature that proves that we had the block.

        `advance` is given the block's size in all, spread over the sending of its replicas.
        """
        upload = _Upload(self, block, data, advance)
        try:
            return await upload.run()
        except DeniedError:
            if not self.connection.settings.api_url:
                raise
        # keepproxy refuses every token while it cannot reach the API server.
        await self.connection.api.current_user()
        return await upload.run()


class _Upload:
    """One block on its way. A slow server goes on while the next is asked too."""

    def __init__(
        self, writer: BlockWriter, block: Digest, data: bytes, advance: Callable[[int], None]
    ) -> None:
        self._writer = writer
        self._block = block
        self._data = data
        self._advance = advance
        self._replicas, classes = writer.redundancy
        self._missing = dict.fromkeys(classes or [_ANY_CLASS], self._replicas)
        self._holders: set[str] = set()
        self._failures: dict[str, CasError] = {}
        self._hints = ""
        self._shown = 0
        self._overdue_at = 0.0

    async def run(self) -> str:
        self._failures.clear()
        return await retrying(self._attempt, self._writer.connection.timeout, "Keep")

    async def _attempt(self, timer: StallTimer) -> str:
        """Try each server once, except those that have refused for good."""
        failures = {s: e for s, e in self._failures.items() if not isinstance(e, UnavailableError)}
        self._failures = failures
        while self._missing:
            urls = await self._writer.urls_for(self._block)
            if not (urls := [u for u in urls if u not in self._holders and u not in failures]):
                raise self._shortfall()
            with suppress(UnavailableError):
                puts = [partial(self._try, url, timer) for url in urls]
                await first_success(puts, self._wait_until_overdue)
        return self._hints

    def _shortfall(self) -> CasError:
        name, missing = max(self._missing.items(), key=lambda item: item[1])
        failures = self._failures.values()
        causes = "; ".join(map(str, failures)) or "no server is left; lower --replicas"
        kinds = [k for k in (UnavailableError, DeniedError) for e in failures if isinstance(e, k)]
        return (kinds[0] if kinds else CasError)(
            f"the block {format_locator(self._block)} has {self._replicas - missing} of "
            f"{self._replicas} replicas{name and f' in the storage class {name}'}: {causes}"
        )

    async def _wait_until_overdue(self) -> None:
        self._note_movement()
        while trio.current_time() < self._overdue_at:  # noqa: ASYNC110  The deadline moves.
            await trio.sleep_until(self._overdue_at)

    def _note_movement(self) -> None:
        self._overdue_at = trio.current_time() + self._writer.head_start

    async def _try(self, server: str, timer: StallTimer) -> None:
        try:
            await self._put(server, timer)
        except CasError as error:
            self._failures[server] = error
            raise UnavailableError(str(error)) from None
        finally:
            if server not in self._holders:  # It has failed, or has been overtaken.
                self._writer.suspects[server] = True
        timer.extend()
        self._show(0)

    async def _put(self, server: str, timer: StallTimer) -> None:
        connection, classes = self._writer.connection, list(self._missing)
        headers = connection.settings.authorization | {
            "Content-Length": str(self._block.size),
            "Content-Type": "application/octet-stream",
            "X-Keep-Desired-Replicas": str(max(self._missing.values(), default=1)),
        }
        if any(classes):
            headers["X-Keep-Storage-Classes"] = ", ".join(classes)
        token, is_over = trio.lowlevel.current_trio_token(), False

        def note_sent(count: int) -> None:
            if not is_over:
                self._note_movement()
                timer.reached(count, server)
                self._show(count)

        def chunks() -> Iterator[bytes]:
            for start in range(0, self._block.size, _CHUNK_BYTES):
                yield self._data[start : start + _CHUNK_BYTES]
                if is_over:
                    raise ConnectionAbortedError  # Ends the thread, for which nobody waits.
                token.run_sync_soon(note_sent, start)

        url = f"{server}/{self._block.hash.hex()}"
        try:
            async with connection.http.request("PUT", url, headers, server, chunks()) as response:
                timer.reached(self._block.size, server)
                if response.status != 200:
                    raise await write_failure(response)
                answer = await response.body(_MAX_LOCATOR_BYTES)
        finally:
            is_over = True
        self._hints = self._hints_in(answer, server)
        self._holders.add(server)
        self._count(
            response.headers.get("X-Keep-Replicas-Stored", ""),
            response.headers.get("X-Keep-Storage-Classes-Confirmed", ""),
        )

    def _hints_in(self, answer: bytes, server: str) -> str:
        with suppress(InputError):
            confirmed, hints = parse_locator(answer.strip())
            if confirmed == self._block:
                return hints
        raise CasError(f"{server} did not answer with the block's locator")

    def _count(self, stored: str, confirmed: str) -> None:
        """A proxy makes several replicas. An old server names no classes, and counts for all."""
        total = int(stored) if re.fullmatch(r"[0-9]{1,9}", stored) else 1
        by_class = {name: int(count) for name, count in _CONFIRMATION.findall(confirmed)}
        for name in self._missing:
            self._missing[name] -= by_class.get(name, 0) if name and by_class else total
        self._missing = {name: count for name, count in self._missing.items() if count > 0}

    def _show(self, sent: int) -> None:
        size, stored = self._block.size, self._replicas - max(self._missing.values(), default=0)
        done = min((stored * size + sent) // self._replicas, size)
        if done > self._shown:
            self._advance(done - self._shown)
            self._shown = done
