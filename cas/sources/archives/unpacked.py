"""An archive that is unpacked into the cache in one pass, and read again for what gets evicted."""

import logging
import os
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

from cas.cache.blocks import BLOCK_BYTES, indexed_key
from cas.clients.http.files import Work
from cas.clients.http.session import HttpSession, Location
from cas.clients.reapi.builder import FileDraft, Folder, Leaf, build
from cas.clients.reapi.directories import MemoryStore, ReapiDirectory
from cas.digest import Digest
from cas.errors import OUTAGES, CasError, DeniedError, NotFoundError, OfflineError
from cas.fetching.fetcher import fetcher_for
from cas.fetching.origin import Origin
from cas.fetching.receiver import Receiver
from cas.fetching.transfers import store_blob
from cas.sources.archives.inputs import Input, Opener
from cas.sources.archives.layout import Layout
from cas.sources.archives.members import Kind, Member
from cas.sources.archives.reader import ArchiveReader
from cas.sources.archives.recognise import Format, recognise
from cas.sources.archives.recovery import Recovery
from cas.sources.archives.survey import Survey, range_opener
from cas.tree import Directory, Symlink
from cas.util.chunks import chunks_of
from cas.util.threads import run_blocking

log = logging.getLogger(__name__)

Watch = Callable[[bytes], None]


def arrange(members: Iterable[Member], leaf_of: Callable[[Member], Leaf]) -> Folder[Leaf]:
    """The tree that the members make, with `leaf_of` each file."""
    layout: Layout[Leaf] = Layout()
    for member in members:
        path, kind, mode, mtime_ns, _, content, _, _ = member
        if kind is Kind.FILE:
            layout.add(path, leaf_of(member))
        elif kind is Kind.DIRECTORY:
            layout.add_directory(path, mode, mtime_ns)
        elif kind is Kind.SPECIAL:
            log.warning("leaving out the special file %s", os.fsdecode(path))
        else:
            assert isinstance(content, bytes)
            if kind is Kind.SYMLINK:
                layout.add(path, Symlink(content, mtime_ns))
            else:
                layout.add_hard_link(path, content)
    return layout.root


def _draft(members: Iterable[Member], store_file: Callable[[Member], Digest]) -> Folder[FileDraft]:
    return arrange(
        members, lambda each: FileDraft(store_file(each), each.mode, each.mtime_ns, each.hole_bytes)
    )


def lay_out(
    members: Iterable[Member],
    store_file: Callable[[Member], Digest],
    store: Callable[[bytes], Digest],
) -> Digest:
    """Pass each file and each Directory message to be stored; returns the root's digest."""
    return build(_draft(members, store_file), store)


class UnpackedArchive(Origin[Digest]):
    """The files and directories of an archive. Only a pass over all of it tells where each is."""

    needs_network = has_streams = False
    may_be_guessed = False  # A recovery brings the neighbours anyway.
    keys_per_batch = 4096
    reader_batches = 1  # What is brought for one reader often serves the next.

    def __init__(
        self,
        address: Location | Path,
        file_name: bytes,
        reopen: Opener,
        session: HttpSession,
        unpack: bool,
    ) -> None:
        self.name = str(address)
        self._address = address
        self._file_name = file_name
        self._session = session
        self._context = session.context
        self._reopen = reopen
        self._recognise = partial(recognise, name=file_name, unpack=unpack)
        self._directories: dict[Digest, bytes] = {}  # Only a whole pass could bring one back.
        self._recovery: Recovery | None = None
        self._searched: dict[str, str] = {}
        self._lost: set[bytes] = set()
        self.content_bytes = 0

    def root(self, digest: Digest) -> Directory:
        store = MemoryStore(fetcher_for(self, self._context), self._directories)
        return ReapiDirectory(store, digest)

    async def unpack(self, source: Input, kind: Format, head: bytes, watch: Watch) -> Digest:
        """The first pass, which stores everything."""
        root = await self._survey(source, kind, head, watch, None)
        assert self._recovery
        if not self._fits():
            log.warning("%s does not fit in the cache, so it is fetched again when read", self.name)
        elif self._recovery.contents.cache_bytes <= self._context.cache.size // 2:
            self._recovery = None  # It takes memory, and will most likely never be needed.
        return root

    def _fits(self) -> bool:
        return self.content_bytes <= self._context.cache.size * 3 // 4

    async def _survey(
        self, source: Input, kind: Format, head: bytes, watch: Watch, only: Container[bytes] | None
    ) -> Digest:
        cache = self._context.cache
        reader = ArchiveReader(source, kind, head, self._file_name, self._context)
        survey = Survey(cache, only)
        if opener := range_opener(self._address, source, self._session):
            survey.seek_with(opener, source.size or 0, reader, head)

        def store_directory(message: bytes) -> Digest:
            digest = store_blob(cache, message).digest
            self._directories[digest] = message
            return digest

        def work(members: Iterator[Member]) -> tuple[Digest, Recovery]:
            draft = _draft(members, survey.add)
            contents, access = survey.finish(draft)
            if survey.has_holes:  # A record of 0.2.0 names these, and may have lost them.
                build(draft, store_directory, holes=False)
            return build(draft, store_directory), Recovery(
                contents, access, self._pass, self._context
            )

        root, self._recovery = await reader.run(work, watch)
        self.content_bytes = sum(self._recovery.contents.sizes)
        return root

    async def _pass(self, work: Work[None]) -> None:
        """Over the content of the files, end to end."""

        def join(members: Iterator[Member]) -> None:
            files = (member.content for member in members if member.kind is Kind.FILE)
            work(chunk for content in files for chunk in chunks_of(content))

        async with self._reopen() as source:
            await source.start({})
            kind, head = await self._recognise(source)
            reader = ArchiveReader(source, kind, head, self._file_name, self._context)
            await reader.run(join, lambda _: None)

    async def fetch_batch(self, keys: Sequence[Digest], receiver: Receiver[Digest]) -> None:
        missing = [key for key in keys if not await self._recover(key, receiver)]
        if not missing:
            return
        async with self._reopen() as source:
            await source.start({})
            # No second pass over a version that has been found to lack them.
            if source.version != self._searched or not self._searched:
                self._searched, self._lost = source.version, set()
            if not self._lost.issuperset(missing):
                kind, head = await self._recognise(source)
                only = None if self._fits() else set(missing)
                await self._survey(source, kind, head, lambda c: receiver.progress(len(c)), only)
        for key in missing:
            if key in self._lost or not await self._recover(key, receiver):
                self._lost.add(key)
                receiver.results[key] = NotFoundError(f"{self.name} has changed; mount it again")

    async def _recover(self, digest: Digest, receiver: Receiver[Digest]) -> bool:
        """False if it is not where the last pass found it."""
        if (message := self._directories.get(digest)) is not None:
            await run_blocking(receiver.add, digest, message)
            return True
        if self._recovery is None:
            return False
        key: bytes = digest
        records = []
        if digest.size > BLOCK_BYTES:
            if (index := self._recovery.contents.indexes.get(digest)) is None:
                return False
            key, records = indexed_key(index, receiver.wanted.get(digest, 0)), [(key, index)]
        try:
            block = await self._recovery.block(key, receiver.progress)
        except (*OUTAGES, DeniedError, OfflineError):
            raise
        except CasError:  # It has changed, and may yet have the same file in another place.
            self._recovery.close()
            self._recovery = block = None
        if block is None:
            return False
        self._context.cache.put_nowait(records)
        receiver.results[digest], receiver.records[digest] = digest, [*records, (key, block)]
        return True
