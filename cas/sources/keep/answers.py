"""What a cluster has said, kept in the cache for when it cannot be asked."""

import json
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from cas.cache.blocks import encode
from cas.digest import MD5, Digest
from cas.errors import OfflineError
from cas.fetching.context import FetchContext
from cas.fetching.last_known import Record, Recorded
from cas.fetching.notes import asked_once
from cas.fetching.reading import CachedBlocks
from cas.util.threads import run_blocking

T = TypeVar("T")


async def keep_text(data: bytes, context: FetchContext) -> Digest:
    """Stored by MD5, so that a manifest is found by its portable data hash."""
    digest, records = await run_blocking(encode, MD5, data)
    if digest.size <= context.cache.size // 2:  # More would only evict everything else.
        for record in records:
            if record[0] not in context.cache:
                context.cache.put_nowait([record])
                await context.cache.wait_for_room()
    return digest


def recall_text(digest: Digest, what: str, context: FetchContext) -> bytes:
    if (data := CachedBlocks(context).peek(digest, 0, digest.size)) is None:
        raise OfflineError(what)
    return data


class Answer(Recorded[T]):
    """The answer to one question, which must be JSON."""

    def __init__(
        self, what: str, server: str, question: Callable[[], Awaitable[T]], context: FetchContext
    ) -> None:
        self.name = what
        self.key = "keep answer 1", what, server
        self.context = context
        self._question = question

    async def get(self, recall: bool) -> T:
        ask = self.recall if recall else self.resolve
        return await asked_once(f"{self.note_key} whole", self.name, ask)

    def is_newer_than(self, other: "Answer[Any]") -> bool:
        cache = self.context.cache.preferring_pins()
        own, others = self.load(cache), other.load(cache)
        return bool(own and (not others or own.get("time", 0) > others.get("time", 0)))

    async def ask(self, known: Record | None) -> tuple[Record, T]:
        answer = await self._question()
        text = await run_blocking(lambda: json.dumps(answer).encode())
        digest = await keep_text(text, self.context)
        return {"hash": digest.hash.hex(), "size": digest.size, "time": time.time()}, answer

    async def open(self, record: Record) -> T:
        data = recall_text(MD5.parse(record["hash"], record["size"]), self.name, self.context)
        recalled: T = await run_blocking(json.loads, data)
        return recalled
