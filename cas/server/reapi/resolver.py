"""Answers a Fetch: from a record, by converting what the store has, or from an origin."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from google.rpc import code_pb2

from cas.clients.reapi.qualifiers import CHECKSUM, COMMIT
from cas.errors import CasError, DiskError, NotFoundError, leaves
from cas.fetching.retry import first_success
from cas.server.reapi.checksums import blob_with_checksum
from cas.server.reapi.errors import CallError
from cas.server.reapi.origins import Origins, is_download
from cas.server.reapi.query import Query, record_key
from cas.server.reapi.records import Record, Records
from cas.server.reapi.store import Store
from cas.server.reapi.tar_export import pack
from cas.server.reapi.trees import descend
from cas.util.threads import run_blocking

log = logging.getLogger(__name__)


class Answer(NamedTuple):
    """The record or the failure that a Fetch replies with."""

    position: int  # Of the URI that it is about.
    result: Record | CasError
    is_pushed: bool = False


class Resolver:
    """Finds the cheapest way to answer a Fetch."""

    def __init__(self, store: Store, records: Records, origins: Origins, max_age: float) -> None:
        self._store = store
        self._records = records
        self._origins = origins
        self._max_age = max_age

    def recall(self, queries: Sequence[Query], oldest: float) -> Answer | None:
        """A record of exactly what is asked. Blocks."""
        for position, query in enumerate(queries):
            if record := self._push(query, query.pushed_key, oldest):
                return Answer(position, record, is_pushed=True)
        if self.pushed_relative(queries, oldest):
            return None  # A push overrides the origin.
        for position, query in enumerate(queries):
            if record := self._records.find(query.fetched_key, self._oldest_fetch(query, oldest)):
                return Answer(position, record)
        return None

    def pushed_relative(self, queries: Sequence[Query], oldest: float) -> tuple[int, Record] | None:
        """A push that the answer can be made from: the whole of it, or its other form. Blocks."""
        for position, query in enumerate(queries):
            if CHECKSUM in query.qualifiers and not query.is_directory and not query.directory:
                continue  # A tar of ours would not have that checksum.
            for is_directory in (True, False):
                key = query.whole(is_directory=is_directory).pushed_key
                if key != query.pushed_key and (record := self._push(query, key, oldest)):
                    return position, record
        return None

    def _push(self, query: Query, key: bytes, oldest: float) -> Record | None:
        return self._records.find(key, 0 if query.takes_any_push else oldest)

    def _oldest_fetch(self, query: Query, oldest: float) -> float:
        return oldest if CHECKSUM in query.qualifiers else max(oldest, time.time() - self._max_age)

    async def resolve(self, queries: Sequence[Query], oldest: float, started: float) -> Answer:
        # An equal fetch may have ended since the caller looked.
        if answer := await run_blocking(self.recall, queries, oldest):
            return answer
        pushed = await run_blocking(self.pushed_relative, queries, oldest)
        failures: dict[int, CasError] = {}

        async def attempt(position: int) -> Answer:
            query = queries[position]
            try:
                if pushed:
                    return Answer(position, await self._convert(query, pushed[1]))
                return Answer(position, await self._fetch(query, oldest, started))
            except Exception as raised:
                if not isinstance(error := leaves(raised)[0], CasError):
                    raise error from None
                if isinstance(error, DiskError):
                    raise CallError(code_pb2.RESOURCE_EXHAUSTED, str(error)) from None
                failures[position] = error
                raise error from None

        positions = [pushed[0]] if pushed else range(len(queries))
        try:
            return await first_success(
                [partial(attempt, each) for each in positions],
                on_passed_over=partial(log.warning, "using a mirror: %s"),
            )
        except CasError as telling:
            return Answer(next(each for each in failures if failures[each] is telling), telling)

    async def _fetch(self, query: Query, oldest: float, started: float) -> Record:
        if stored := await self._by_checksum(query, oldest, started):
            return stored  # Without a record, as nothing says that the URI has it.
        if is_download(query) and not query.is_directory and not query.directory:
            record = await self._origins.download(query, started)
        elif whole := await self._fetched_whole(query, self._oldest_fetch(query, oldest)):
            record = await self._convert(query, whole)
        else:
            record = await self._pack_if_asked(query, await self._origins.tree(query, started))
        keys = {query.fetched_key}
        if COMMIT in record.exact:  # By which a lock file asks for it.
            keys.add(query.pinned(record.exact).fetched_key)
        await run_blocking(self._records.save, list(keys), record, query)
        return record

    async def _by_checksum(self, query: Query, oldest: float, started: float) -> Record | None:
        """From a blob in the store. Its age is unknown, so the request must accept any."""
        if oldest > 0 or not is_download(query):
            return None
        if (found := await run_blocking(blob_with_checksum, self._store, query)) is None:
            return None
        blob = Record(found[0], False, started, exact={CHECKSUM: found[1]})
        if not query.is_directory and not query.directory:
            return blob
        tree = await self._origins.unpack_stored(query, blob)
        return tree and await self._convert(query, tree)

    async def _fetched_whole(self, query: Query, oldest: float) -> Record | None:
        """The tree that `query` is about, if an earlier fetch brought it or its archive."""
        for is_directory in (True, False) if is_download(query) else (True,):
            key = query.whole(is_directory=is_directory).fetched_key
            if record := await run_blocking(self._records.find, key, oldest):
                return record if is_directory else await self._origins.unpack_stored(query, record)
        return None

    async def _convert(self, query: Query, whole: Record) -> Record:
        tree = whole if whole.is_directory else await self._origins.unpack_stored(query, whole)
        if tree is None:
            raise NotFoundError("it was pushed as a file, and is not an archive")
        digest = await run_blocking(descend, self._store, tree.digest, query.directory)
        return await self._pack_if_asked(query, replace(tree, digest=digest))

    async def _pack_if_asked(self, query: Query, tree: Record) -> Record:
        if query.is_directory:
            return tree
        key = record_key("packed", str(tree.digest))

        def packed() -> Record:
            if (known := self._records.find(key)) is None:
                known = Record(pack(self._store, tree.digest), False, tree.time)
                self._records.save([key], known)
            return replace(tree, digest=known.digest, is_directory=False, version={})

        return await run_blocking(packed)
