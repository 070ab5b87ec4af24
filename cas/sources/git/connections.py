"""Keeps connections to repositories open from one request to the next.

Each `git fetch` starts several programs, connects, logs in and asks what the server can do before
it asks for anything. Over a kept connection, a request costs one round trip.
"""

import math
from collections.abc import Callable, Hashable
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import NamedTuple, TypeVar
from weakref import WeakValueDictionary

import trio

from cas.sources.git.connecting import BrokenError, reporting
from cas.sources.git.connection import Connection
from cas.sources.git.packets import NothingSentError
from cas.util.threads import run_blocking, run_to_end

T = TypeVar("T")
Connect = Callable[[], AbstractAsyncContextManager[Connection]]

_IDLE_SECONDS = 20.0  # Below the time for which servers and routers remember a connection.
_COSTLY_IDLE_SECONDS = 600.0  # Such a helper keeps its list of refs, and connects again by itself.
_MOST_IDLE = 16  # To all repositories together, as each is up to two processes.
_MOST_IDLE_SESSIONS = 2  # To one host over ssh, which allows few on a connection.
_SHORTEST_SILENCE, _LONGEST_SILENCE = 1.0, 30.0
_FIRST_REST, _LONGEST_REST = 10.0, 3600.0


class _Kept(NamedTuple):
    """A connection, which lasts until `scope` is cancelled or runs out."""

    connection: Connection
    scope: trio.CancelScope


class _Pools:
    """The connections of the whole process."""

    def __init__(self) -> None:
        self.by_key: WeakValueDictionary[Hashable, Connections] = WeakValueDictionary()
        self.idle: dict[_Kept, Connections] = {}  # Oldest first, with their owners.


_all_pools: trio.lowlevel.RunVar[_Pools | None] = trio.lowlevel.RunVar("connections", None)


def _pools() -> _Pools:
    if (pools := _all_pools.get()) is None:
        _all_pools.set(pools := _Pools())
    return pools


def connections_to(key: Hashable, nursery: trio.Nursery, timeout: float) -> "Connections":
    """Returns those that all share who reach a repository in the way that `key` stands for."""
    return _pools().by_key.setdefault((key, nursery), Connections(nursery, timeout))


class Connections:
    """Those to one repository: as many as there are requests at a time, unless they are costly."""

    def __init__(self, nursery: trio.Nursery, timeout: float) -> None:
        self.ssh_host: Hashable = None
        self._nursery = nursery
        # After a change of network, one may be dead without a word. Leave time for a new one.
        self.patience = min(max(timeout / 10, _SHORTEST_SILENCE), _LONGEST_SILENCE)
        self._rest, self._rests_until = _FIRST_REST, -math.inf
        self._are_costly = self._serve_once = False
        self._only_one = trio.Lock()

    @property
    def are_resting(self) -> bool:
        return trio.current_time() < self._rests_until

    def rest(self) -> None:
        """For when `git fetch` does better. If that goes on, the rests get longer."""
        if not self.are_resting:  # Batches that fail together count once.
            self._rests_until = trio.current_time() + self._rest
            self._rest = min(2 * self._rest, _LONGEST_REST)

    async def use(self, connect: Connect, work: Callable[[Connection], T]) -> T:
        """Calls `work` in a thread. Cancellation, or any failure, ends that connection."""
        async with self._only_one if self._are_costly else nullcontext():
            reused = self._take_idle()
            kept = reused or await self._open(connect)
            connection = kept.connection
            connection.patience = self.patience if reused else None
            try:
                async with reporting(connection):
                    result = await run_blocking(work, connection, abandon=True)
            except BaseException as error:
                kept.scope.cancel()
                if isinstance(error, BrokenError):
                    error.was_reused = bool(reused)
                    self._serve_once |= bool(reused) and isinstance(error.cause, NothingSentError)
                    for each in self._own_idle():  # They will have fared no better.
                        each.scope.cancel()
                raise
            if reused:
                self._rest = _FIRST_REST
            self._leave_idle(kept)
        return result

    def _own_idle(self) -> list[_Kept]:
        own = (each for each, owner in _pools().idle.items() if owner is self)
        return [each for each in own if not each.scope.cancel_called]

    def _take_idle(self) -> _Kept | None:
        if not (own := self._own_idle()):
            return None
        del _pools().idle[kept := own[-1]]
        kept.scope.deadline = math.inf
        return kept

    def _leave_idle(self, kept: _Kept) -> None:
        if self._serve_once or kept.scope.cancel_called:
            kept.scope.cancel()
            return
        kept.connection.note_idle()
        seconds = _COSTLY_IDLE_SECONDS if self._are_costly else _IDLE_SECONDS
        kept.scope.deadline = trio.current_time() + seconds
        (idle := _pools().idle)[kept] = self
        host = self.ssh_host
        sessions = [each for each, owner in idle.items() if host and owner.ssh_host == host]
        for oldest in (*list(idle)[:-_MOST_IDLE], *sessions[:-_MOST_IDLE_SESSIONS]):
            oldest.scope.cancel()

    async def _open(self, connect: Connect) -> _Kept:
        kept = await self._nursery.start(self._keep, connect)
        assert isinstance(kept, _Kept)
        self._are_costly = kept.connection.is_costly
        return kept

    async def _keep(self, connect: Connect, task_status: trio.TaskStatus[_Kept]) -> None:
        async with connect() as connection:
            kept = _Kept(connection, trio.CancelScope())
            try:
                with kept.scope:
                    task_status.started(kept)
                    await trio.sleep_forever()
            finally:
                if _pools().idle.pop(kept, None):
                    await run_to_end(connection.hang_up)
