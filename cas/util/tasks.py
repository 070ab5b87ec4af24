"""Merges concurrent requests for the same thing into one task."""

import copy
from collections.abc import Awaitable, Callable, Hashable, Iterable
from typing import Generic, TypeVar

import trio

from cas.errors import ungrouped

K = TypeVar("K", bound=Hashable)
T = TypeVar("T")


class SharedTask(Generic[T]):
    """The outcome of work that several tasks wait for."""

    _value: T

    def __init__(self) -> None:
        self._done = trio.Event()
        self._error: Exception | None = None

    async def run(self, work: Callable[[], Awaitable[T]]) -> None:
        """A failure goes to the waiters, not to the nursery, where it would end everything."""
        try:
            self._value = await work()
        except Exception as error:
            self._error = error
        self._done.set()

    async def wait_quietly(self) -> None:
        await self._done.wait()

    async def wait(self) -> T:
        await self._done.wait()
        if self._error is not None:
            # Raising one instance in many tasks would chain all their tracebacks together.
            raise copy.copy(self._error) from self._error
        return self._value


class SharedTasks(Generic[K, T]):
    """At most one task for each key, owned by a nursery so that it outlives any one waiter."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._under_way: dict[K, SharedTask[T]] = {}

    def __contains__(self, key: K) -> bool:
        return key in self._under_way

    def join(self, key: K, work: Callable[[], Awaitable[T]]) -> SharedTask[T]:
        """The task for `key`, started with `work` unless one is under way."""
        task = self._under_way.get(key)
        if task is None:
            task = self._under_way[key] = SharedTask()
            self._nursery.start_soon(self._run, key, task, work)
        return task

    async def _run(self, key: K, task: SharedTask[T], work: Callable[[], Awaitable[T]]) -> None:
        await task.run(work)
        del self._under_way[key]


async def run_all(jobs: Iterable[Callable[[], Awaitable[object]]], at_once: int) -> None:
    """Run `jobs`, so many at a time. The first failure ends the rest, and is raised as it is."""
    waiting = iter(jobs)

    async def work() -> None:
        for job in waiting:
            await job()

    with ungrouped():
        async with trio.open_nursery() as nursery:
            for _ in range(at_once):
                nursery.start_soon(work)
