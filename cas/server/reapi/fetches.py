"""Fetches that are under way. Each outlives the calls that wait for it, and serves them all."""

import math
import time
from collections.abc import Callable, Hashable, Sequence

import trio
from google.rpc import code_pb2

from cas.errors import CasError, TimedOutError
from cas.fetching.retry import on_outage, outage_listener
from cas.server.reapi.errors import CallError
from cas.server.reapi.metrics import Metrics
from cas.server.reapi.query import Query
from cas.server.reapi.resolver import Answer, Resolver
from cas.util.tasks import SharedTask

_MOST_FETCHES = 1024


class _Fetch:
    """One fetch, and the calls that wait for it."""

    def __init__(self, oldest: float, deadline: float, before: "_Fetch | None") -> None:
        self.oldest = oldest
        self.before = before  # An equal one that is too old for these calls. It ends first.
        self.started = math.inf
        self.scope = trio.CancelScope(deadline=deadline)
        self.task: SharedTask[Answer] = SharedTask()
        self.on_outage: list[Callable[[CasError], None]] = before.on_outage if before else []


class Fetches:
    """Merges equal requests into one fetch."""

    def __init__(
        self, resolver: Resolver, nursery: trio.Nursery, longest: float, metrics: Metrics
    ) -> None:
        self._resolver = resolver
        self._nursery = nursery
        self._longest = longest
        self._newest: dict[Hashable, _Fetch] = {}
        self._count = 0
        metrics.under_way.set_function(lambda: self._count)

    async def answer(
        self, key: Hashable, queries: Sequence[Query], oldest: float, timeout: float
    ) -> Answer:
        """Reports an outage of the origin to its caller, while the fetch goes on trying."""
        deadline = trio.current_time() + min(timeout, self._longest)
        fetch = self._newest.get(key)
        if fetch is None or fetch.scope.cancel_called or max(fetch.started, fetch.oldest) < oldest:
            if self._count >= _MOST_FETCHES:
                raise CallError(
                    code_pb2.UNAVAILABLE, f"{_MOST_FETCHES} fetches are under way already"
                )
            fetch = self._newest[key] = _Fetch(oldest, deadline, fetch)
            self._count += 1
            self._nursery.start_soon(self._run, key, fetch, queries)
        fetch.oldest = max(fetch.oldest, oldest)
        fetch.scope.deadline = max(fetch.scope.deadline, deadline)
        fetch.on_outage.append(listener := outage_listener())
        try:
            with trio.move_on_at(deadline):
                return await fetch.task.wait()
        finally:
            fetch.on_outage.remove(listener)
        return _too_slow()

    async def _run(self, key: Hashable, fetch: _Fetch, queries: Sequence[Query]) -> None:
        def tell(error: CasError) -> None:
            for listener in fetch.on_outage:
                listener(error)

        async def work() -> Answer:
            with fetch.scope, on_outage(tell):
                if fetch.before:  # So a crowd costs two fetches, and the second finds no change.
                    await fetch.before.task.wait_quietly()
                fetch.before, fetch.started = None, time.time()
                return await self._resolver.resolve(queries, fetch.oldest, fetch.started)
            return _too_slow()

        await fetch.task.run(work)
        self._count -= 1
        if self._newest.get(key) is fetch:
            del self._newest[key]


def _too_slow() -> Answer:
    return Answer(0, TimedOutError("the fetch did not end within its timeout"))
