"""What a cluster has said, kept in the cache for when it cannot be asked."""

import json
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

from cas.cache.blocks import encode
from cas.cache.roots import RootRecord
from cas.digest import MD5, Digest
from cas.errors import OfflineError
from cas.fetching.context import FetchContext
from cas.fetching.reading import CachedBlocks
from cas.util.threads import run_blocking

T = TypeVar("T")


class Memory:
    def __init__(self, context: FetchContext) -> None:
        self._context = context
        self._cache = context.cache

    async def keep(self, data: bytes) -> Digest:
        """Stored by MD5, so that a manifest is found by its portable data hash."""
        digest, records = await run_blocking(partial(encode, MD5, data))
        if digest.size <= self._cache.size // 2:  # More would only evict everything else.
            for record in records:
                if record[0] not in self._cache:
                    self._cache.put_nowait([record])
                    await self._cache.wait_for_room()
        return digest

    async def recall(self, digest: Digest, what: str) -> bytes:
        async def missing(_: Digest, __: int) -> bytes:
            raise OfflineError(what)

        return await CachedBlocks(self._context).read(digest, 0, digest.size, missing)

    async def answer(self, what: str, ask: Callable[[], Awaitable[T]], *key: object) -> T:
        """What `ask` gives, which must be JSON; or what it last gave, if roots are recalled."""
        record = RootRecord(self._cache, "keep answer 1", what, *key)
        known = record.load()
        if self._context.recalls_roots:
            if known is None:
                raise OfflineError(what)
            data = await self.recall(MD5.parse(known["hash"], known["size"]), what)
            recalled: T = await run_blocking(partial(json.loads, data))
            return recalled
        answer = await ask()
        digest = await self.keep(await run_blocking(lambda: json.dumps(answer).encode()))
        if known != (fresh := {"hash": digest.hash.hex(), "size": digest.size}):
            record.save(fresh)
        return answer
