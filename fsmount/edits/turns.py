"""Long loops that let the event loop turn."""

from collections.abc import AsyncIterator, Iterable
from typing import TypeVar

import trio

T = TypeVar("T")

ITEMS_PER_TURN = 200


async def in_turns(items: Iterable[T]) -> AsyncIterator[T]:
    for count, item in enumerate(items, 1):
        yield item
        if count % ITEMS_PER_TURN == 0:
            await trio.lowlevel.checkpoint()
