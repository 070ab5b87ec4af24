"""Content by name, from the cache or else from a supplier: merged, batched and retried."""

from collections.abc import Iterable
from functools import partial
from itertools import islice

import trio

from cas.digest import Digest
from cas.errors import CasError, CorruptError, NotFoundError
from cas.fetching.context import FetchContext
from cas.fetching.reading import CachedBlocks
from cas.fetching.retry import StallTimer, retrying, stall_limit
from cas.fetching.supplier import Delivery, Supplier, known_digest
from cas.util.tasks import SharedTask

_FIRST_GUESS_BYTES = 8 << 10
_GUESS_INERTIA = 8
_QUEUED_REQUESTS = 4
_REMEMBERED_NAMES = 30_000
_PASSENGERS = 128  # Guesses that travel with a reader's request, which must stay quick.
# A request starts from nothing each time, so one that always broke off would progress for ever.
_ATTEMPTS_THAT_PROGRESS = 4


class _Request:
    def __init__(self) -> None:
        self.names: list[bytes] = []
        self.wanted: dict[bytes, int] = {}
        self.waiting: set[StallTimer] = set()
        self.task: SharedTask[Delivery] = SharedTask()


class NamedBlobs:
    def __init__(self, supplier: Supplier, context: FetchContext) -> None:
        self._supplier = supplier
        self._context = context
        self._cache = context.cache
        self._blocks = CachedBlocks(context)
        self._requests: set[_Request] = set()
        self._request_of: dict[bytes, _Request] = {}
        self._gathering: _Request | None = None
        self._demand_slots = trio.Semaphore(supplier.demand_requests)
        self._guesses: dict[bytes, None] = {}
        self._guesses_taken = trio.Event()
        self._speculating = 0
        # Spares the cache several lookups for each file of a scan.
        self._just_fetched: dict[bytes, Digest] = {}
        self._seen_bytes = _GUESS_INERTIA * _FIRST_GUESS_BYTES
        self._seen_count = _GUESS_INERTIA

    @property
    def typical_size(self) -> int:
        return self._seen_bytes // self._seen_count + 1

    def known(self, name: bytes) -> Digest | None:
        return self._just_fetched.get(name) or known_digest(self._cache, name)

    async def digest_of(self, name: bytes) -> Digest:
        return self.known(name) or await self._fetch(name, 0)

    async def read(self, name: bytes, digest: Digest, offset: int, length: int) -> bytes:
        return await self._blocks.read(digest, offset, length, partial(self._fetch_block, name))

    def peek_small(self, digest: Digest) -> bytes | None:
        """A blob of at most one block, if it is cached."""
        return self._blocks.block(digest, 0)

    def is_local(self, name: bytes) -> bool:
        return name in self._guesses or name in self._request_of or self._is_cached(name)

    def _is_cached(self, name: bytes) -> bool:
        digest = self.known(name)
        return digest is not None and digest.key in self._cache

    async def prefetch(self, names: Iterable[bytes]) -> None:
        """Guesses pile up while requests are under way, so requests grow with a scan."""
        if self._context.offline:
            return
        supplier = self._supplier
        while len(self._guesses) >= _QUEUED_REQUESTS * supplier.names_per_request:
            await self._guesses_taken.wait()
        self._guesses.update((name, None) for name in names if name not in self._request_of)
        needed = -(-len(self._guesses) // supplier.names_per_request)
        for _ in range(min(needed, supplier.speculative_requests - self._speculating)):
            self._speculating += 1
            self._context.nursery.start_soon(self._speculate)

    async def _speculate(self) -> None:
        while self._guesses:
            request = _Request()
            self._add_guesses(request, self._supplier.names_per_request)
            await self._send(request)  # A failure is left for a reader to meet and retry.
        self._speculating -= 1

    def _add_guesses(self, request: _Request, count: int) -> None:
        for name in list(islice(self._guesses, count)):
            self._add(request, name)

    def _add(self, request: _Request, name: bytes) -> None:
        if name in self._guesses:
            del self._guesses[name]
            self._guesses_taken.set()
            self._guesses_taken = trio.Event()
        request.names.append(name)
        self._request_of[name] = request

    async def _fetch_block(self, name: bytes, digest: Digest, number: int) -> bytes:
        while True:
            if await self._fetch(name, number) != digest:
                raise CorruptError(f"{self._supplier.describe(name)} is no longer {digest}")
            # Another reader's request may not have kept our block; then ours comes next.
            if (block := self._blocks.block(digest, number)) is not None:
                return block

    async def _fetch(self, name: bytes, block: int) -> Digest:
        attempts = 0

        async def attempt(timer: StallTimer) -> Digest:
            nonlocal attempts
            attempts += 1
            waiting = timer if attempts <= _ATTEMPTS_THAT_PROGRESS else None
            request = self._request_for(name)
            try:
                return await self._outcome(request, name, block, waiting)
            except NotFoundError:
                if len(request.names) == 1:
                    raise
            # One name that the origin lacks can fail all that travelled with it.
            return await self._outcome(self._request_alone(name), name, block, waiting)

        try:
            return await retrying(attempt, self._context.timeout, self._supplier.name)
        except CasError as error:
            error.args = (f"{self._supplier.describe(name)}: {error}",)
            raise

    async def _outcome(
        self, request: _Request, name: bytes, block: int, timer: StallTimer | None
    ) -> Digest:
        request.wanted.setdefault(name, block)
        if timer is not None:
            request.waiting.add(timer)
        delivery = await request.task.wait()
        result = delivery.results.get(name)
        if result is None:
            raise NotFoundError(f"{self._supplier.name} does not have it")
        if isinstance(result, CasError):
            raise type(result)(str(result))
        self._context.recent.update(delivery.wanted_records)
        return result

    def _request_for(self, name: bytes) -> _Request:
        """Readers that ask while every slot is busy leave together."""
        if request := self._request_of.get(name):
            return request
        request = self._gathering
        if request is None or len(request.names) >= self._supplier.names_per_request:
            request = self._gathering = self._request_alone(name)
        else:
            self._add(request, name)
        return request

    def _request_alone(self, name: bytes) -> _Request:
        request = _Request()
        self._add(request, name)
        self._requests.add(request)
        self._context.nursery.start_soon(self._send_when_free, request)
        return request

    async def _send_when_free(self, request: _Request) -> None:
        async with self._demand_slots:
            if self._gathering is request:
                self._gathering = None
                room = self._supplier.names_per_request - len(request.names)
                self._add_guesses(request, min(room, _PASSENGERS))
            self._requests.discard(request)
            await self._send(request)

    async def _send(self, request: _Request) -> None:
        await request.task.run(partial(self._supply, request))
        for name in request.names:
            if self._request_of.get(name) is request:
                del self._request_of[name]

    async def _supply(self, request: _Request) -> Delivery:
        with stall_limit(self._context.timeout, self._supplier.name) as stall:

            def on_progress() -> None:
                # A queue that moves is progress too, for those that wait for a slot.
                for each in (request, *self._requests):
                    for timer in (stall, *each.waiting):
                        timer.extend()

            delivery = Delivery(self._cache, request.wanted, on_progress)
            await self._supplier.supply(request.names, delivery)
        if len(self._just_fetched) > _REMEMBERED_NAMES:
            self._just_fetched = {}
        for name, result in list(delivery.results.items()):
            if isinstance(result, Digest):
                self._just_fetched[name] = result
                self._seen_bytes += result.size
                self._seen_count += 1
        return delivery
