"""Feeds a transfer from an origin's replicas: bounded, resuming, and failing over."""

from functools import partial
from typing import Generic

import trio
from cachetools import TTLCache

from cas.errors import CasError, CorruptError, NotFoundError, UnavailableError
from cas.fetching.checks import K
from cas.fetching.context import FetchContext
from cas.fetching.origin import Origin, Replica
from cas.fetching.progress import ProgressMeter, Slots
from cas.fetching.retry import StallTimer, first_success, stall_limit
from cas.fetching.transfers import Received, Transfer
from cas.util.threads import feed, run_blocking

STREAMS = 8
_SUSPECT_SECONDS = 30.0
_LONGEST_HEAD_START = 10.0


class Streamer(Generic[K]):
    """Asks the next replica when one fails or is slow to answer. The first to answer is read."""

    def __init__(self, origin: Origin[K], context: FetchContext) -> None:
        self.origin = origin
        self._context = context
        self._slots = Slots(STREAMS)
        self._suspects: TTLCache[str, bool] = TTLCache(1024, _SUSPECT_SECONDS)

    async def attempt(self, key: K, transfer: Transfer, timer: StallTimer) -> Received:
        """Try each replica once."""
        if transfer.position == transfer.size:  # It is empty, or broke after the last byte.
            return await run_blocking(transfer.finish)
        replicas = sorted(await self.origin.replicas(key), key=lambda r: r.name in self._suspects)
        if not replicas:
            raise NotFoundError(f"{self.origin.name} names no server for the blob")
        timeout, reading = self._context.timeout, trio.Semaphore(1)
        head_start = min(timeout / len(replicas), _LONGEST_HEAD_START)

        async def wait_until_overdue() -> None:
            await trio.sleep(head_start)
            async with reading:
                pass

        async def ask(replica: Replica) -> Received:
            stall_seconds = timeout if replica is replicas[-1] else head_start
            try:
                return await self._receive(replica, transfer, timer, reading, stall_seconds)
            except (UnavailableError, trio.Cancelled):  # It has failed, or has been overtaken.
                self._suspects[replica.name] = True
                raise
            except CasError:
                self._note_position(timer, 0, replica)  # An answer, though not the one we want.
                raise

        async with self._slots.held([timer]):
            return await first_success([partial(ask, r) for r in replicas], wait_until_overdue)

    def _note_position(self, timer: StallTimer, position: int, replica: Replica) -> None:
        if timer.reached(position, replica.name):
            self._slots.note_progress()

    async def _receive(
        self,
        replica: Replica,
        transfer: Transfer,
        timer: StallTimer,
        reading: trio.Semaphore,
        stall_seconds: float,
    ) -> Received:
        offset = transfer.position if replica.seekable else 0
        statistics, is_reading = self._context.statistics, False

        def report(_: int) -> None:
            stall.extend()
            self._note_position(timer, offset, replica)

        def take(chunk: bytes) -> bool:
            nonlocal offset
            new_bytes = chunk[max(0, transfer.position - offset) :]
            offset += len(chunk)
            statistics.bytes_fetched += len(chunk)
            meter.add(len(chunk))
            return bool(new_bytes) and transfer.add(new_bytes)

        meter = ProgressMeter(report)
        try:
            async with replica.open(offset) as chunks:
                await reading.acquire()
                is_reading = True
                if offset > transfer.position:
                    raise UnavailableError(f"{replica.name}: the transfer has started again")
                with stall_limit(stall_seconds, replica.name) as stall:
                    try:
                        await feed(chunks, take)
                    except CasError:
                        meter.flush()
                        raise
            meter.flush()
            return await run_blocking(transfer.finish)
        except CasError as error:
            if is_reading and isinstance(error, CorruptError):
                transfer.restart()
                error.args = (f"{error} (from {replica.name})",)
            if is_reading:  # After a success, no other replica may go on.
                reading.release()
            raise
