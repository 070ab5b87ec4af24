"""Brings content from an origin into the store, through the same sources as a mount's."""

import json
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from dataclasses import replace
from functools import partial

from cas.cache.store import Cache
from cas.clients.http.download import Download
from cas.clients.reapi.qualifiers import (
    CANONICAL_ID,
    CHECKSUM,
    GIT_TYPE,
    RESOURCE_TYPE,
    SUBMODULES,
    Asset,
    file_name_of,
    header_qualifiers,
    unpacks,
)
from cas.digest import Digest
from cas.errors import InputError, NotFoundError, leaves
from cas.fetching.context import FetchContext, open_context
from cas.fetching.integrity import Integrity, IntegrityCheck
from cas.fetching.origin_policy import SCHEMES, OriginPolicy, check_scheme
from cas.server.reapi.archive_import import StoredInput, unpack
from cas.server.reapi.commit_import import CommitImports
from cas.server.reapi.metrics import Metrics
from cas.server.reapi.query import Query, record_key
from cas.server.reapi.records import Record, Records
from cas.server.reapi.slots import Slots
from cas.server.reapi.store import Draft, Store
from cas.server.reapi.trees import descend
from cas.server.reapi.visit import Visit
from cas.sources.archives.reader import READER_VERSION, ArchiveReader
from cas.sources.archives.recognise import Format, recognise
from cas.sources.registry import ARCHIVE, WEB_PAGE
from cas.sources.resolver import SourceResolver
from cas.sources.source import Revision, Source
from cas.sources.spec import SourceSpec
from cas.tree import FixedDirectory, subdirectory
from cas.util.text import redacted
from cas.util.threads import run_blocking, run_to_end


def is_download(query: Query) -> bool:
    """Whether its blob is what the URL gives, and not an archive of a repository."""
    if Asset((query.uri,), query.qualifiers).names_repository:
        return False
    return CHECKSUM in query.qualifiers or not file_name_of(query.uri).lower().endswith(b".git")


class Origins:
    """Fetches under the origin policy, so many at a time."""

    def __init__(
        self,
        store: Store,
        records: Records,
        cache: Cache,
        policy: OriginPolicy,
        timeout: float,
        metrics: Metrics,
    ) -> None:
        self._store = store
        self._records = records
        self._cache = cache
        self._policy = policy
        self._timeout = timeout
        self._metrics = metrics
        self._slots = Slots()
        self._imports = CommitImports(store, records, cache)

    @asynccontextmanager
    async def _context(self) -> AsyncIterator[FetchContext]:
        """One for each fetch, so that no connection or login passes from client to client."""
        async with open_context(self._cache, timeout=self._timeout) as context:
            context.policy = self._policy
            try:
                yield context
            finally:
                self._metrics.origin_bytes.inc(context.statistics.bytes_fetched)

    @asynccontextmanager
    async def _reaching(self, query: Query) -> AsyncIterator[Visit]:
        url = query.uri.lower().removeprefix("git+")
        scheme, colon, _ = url.partition(":")
        if colon and scheme not in (*SCHEMES, "file", "ssh") and "@" not in scheme:
            raise NotFoundError(
                f"no push of {redacted(query.uri)} is current and has these qualifiers"
            )
        check_scheme(url)
        try:
            async with self._context() as context:
                visit = Visit(context)
                try:
                    async with self._slots.taken(url, visit.is_silent):
                        yield visit
                finally:
                    query.traffic.bytes_fetched += context.statistics.bytes_fetched
        except ExceptionGroup as group:
            raise leaves(group)[0] from None

    async def download(self, query: Query, started: float) -> Record:
        async with self._reaching(query) as visit:
            return await self._download(query, started, visit)

    async def _download(self, query: Query, started: float, visit: Visit) -> Record:
        """As a blob or unpacked, whichever `query` is for. It has no `directory`."""
        known = await run_blocking(lambda: self._records.find(query.validated_key))

        async def receive(source: Download) -> Record:
            if not await source.start(known.version if known else {}):
                assert known
                return replace(known, time=started)
            check = IntegrityCheck(Integrity.parse(query.qualifiers.get(CHECKSUM)))
            if query.is_directory:
                digest = await self._unpack(source, query, check, visit.context)
            else:
                digest = await self._save(source, query, check)
            checksum = check.finish(source.name)[0]
            exact = {CHECKSUM: checksum}
            record = Record(
                digest, query.is_directory, started, exact=exact, version=source.version
            )
            keys = [each.fetched_key for each in (query, query.pinned(exact))]
            await run_blocking(
                self._records.save, list({*keys, query.validated_key}), record, query
            )
            return record

        return await visit.download(query, receive)

    async def _unpack(
        self, source: Download, query: Query, check: IntegrityCheck, context: FetchContext
    ) -> Digest:
        name = file_name_of(query.uri)
        found = await recognise(source, name, unpack=unpacks(query.qualifiers))
        reader = ArchiveReader(source, *found, name, context)
        return await unpack(reader, self._store, query.function, check.update)

    async def _save(self, source: Download, query: Query, check: IntegrityCheck) -> Digest:
        await run_blocking(self._store.check_room, source.size or 0)
        draft = Draft(self._store, query.function)
        try:
            while chunk := await source.read():
                await run_blocking(_take, chunk, check, draft)
            check.finish(source.name)  # Before it is stored.
            return await run_blocking(draft.commit)
        finally:
            await run_to_end(draft.discard)

    async def tree(self, query: Query, started: float) -> Record:
        whole, downloaded = query.whole(is_directory=True), []
        download = partial(self._download, whole, started)
        async with self._reaching(query) as visit:

            class ToStore(Source):
                """A download that goes straight to the store, and so has no tree to show."""

                async def resolve(self) -> Revision:
                    downloaded.append(await download(visit))
                    return Revision(FixedDirectory({}))

            own = dict.fromkeys((ARCHIVE, WEB_PAGE), ToStore)
            revision = await SourceResolver(_spec(query), visit.context, own).resolve()
            if not downloaded:
                return await self._copy(query, revision, started)
        [record] = downloaded
        digest = await run_blocking(descend, self._store, record.digest, query.directory)
        return replace(record, digest=digest)

    async def _copy(self, query: Query, revision: Revision, started: float) -> Record:
        """A commit is copied once, however many names lead to it."""
        key = query.commit_key(revision.id)
        if known := await run_blocking(self._records.find, key):
            return replace(known, time=started)
        try:
            root = await subdirectory(revision.root, query.directory.encode())
        except InputError as error:
            raise NotFoundError(str(error)) from None
        digest = await self._imports.copy(query, root)
        record = Record(digest, True, started, exact=revision.exact_qualifiers)
        await run_blocking(self._records.save, [key], record, query)
        return record

    async def unpack_stored(self, query: Query, blob: Record) -> Record | None:
        """None if it is not an archive."""
        # A compressed file's tree depends on its name.
        name = file_name_of(query.uri) if unpacks(query.qualifiers) else b""
        key = record_key("unpacked", str(blob.digest), READER_VERSION, name.hex())
        if (known := await run_blocking(self._records.find, key)) is None:
            source = StoredInput(redacted(query.uri), self._store, blob.digest)
            async with self._slots.running, self._context() as context, aclosing(source):
                kind, head = await recognise(source, name, unpack=bool(name))
                if kind is Format.FILE:
                    return None
                reader = ArchiveReader(source, kind, head, name, context)
                known = Record(await unpack(reader, self._store, query.function), True, blob.time)
            await run_blocking(self._records.save, [key], known)
        return replace(blob, digest=known.digest, is_directory=True)


def _take(chunk: bytes, check: IntegrityCheck, draft: Draft) -> None:
    check.update(chunk)
    draft.write(chunk)


def _spec(query: Query) -> SourceSpec:
    qualifiers = dict(query.whole(is_directory=True).qualifiers)
    qualifiers.pop(SUBMODULES, None)
    if not query.is_directory and not is_download(query):
        qualifiers[RESOURCE_TYPE] = GIT_TYPE  # Any other describes the blob to be made.
    # A source keeps a clone and records for each scope, and one client's must not be another's.
    qualifiers[CANONICAL_ID] = json.dumps([qualifiers.get(CANONICAL_ID), query.fingerprint])
    return SourceSpec(query.uri, qualifiers=qualifiers | header_qualifiers(query.headers))
