"""Imports commits, so that each costs its origin only the files that no earlier one had."""

import time

from cas.cache.store import Cache
from cas.digest import Digest
from cas.server.reapi.known_files import KnownFiles
from cas.server.reapi.query import Query, record_key
from cas.server.reapi.records import Record, Records
from cas.server.reapi.store import Store
from cas.server.reapi.tree_import import TreeImport
from cas.server.reapi.turns import Turns
from cas.tree import Directory
from cas.util.threads import run_blocking, run_to_end


class CommitImports:
    """Shares the work among all callers, whatever their logins and however they name a commit."""

    def __init__(self, store: Store, records: Records, cache: Cache) -> None:
        self._store = store
        self._records = records
        self._cache = cache
        self._turns = Turns(store)

    async def copy(self, query: Query, root: Directory) -> Digest:
        """`root` is a git tree that the origin has shown to this caller."""
        repository = query.repository_key
        key = record_key("tree", repository.hex(), root.fingerprint.hex(), query.with_submodules)
        if record := await run_blocking(self._records.find, key):
            return record.digest
        async with self._turns.taken(repository):
            if record := await run_blocking(self._records.find, key):
                return record.digest
            known = await run_blocking(KnownFiles, self._store, query.function, repository)
            tree = TreeImport(
                self._store, query.function, known, with_submodules=query.with_submodules
            )
            try:
                digest = await tree.copy(root, self._cache.size)
            finally:
                await run_to_end(known.save)  # After a failure, the next goes on from here.
            if not tree.has_submodules:  # Their origins may not let the next caller in.
                await run_blocking(self._records.save, [key], Record(digest, True, time.time()))
            return digest
