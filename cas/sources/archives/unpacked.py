"""An archive that is unpacked into the cache in one pass, and again for whatever gets evicted."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial

from cas.clients.reapi.builder import FileDraft, build
from cas.clients.reapi.directories import MemoryStore, ReapiDirectory
from cas.digest import SHA256, Digest
from cas.errors import NotFoundError
from cas.fetching.context import FetchContext
from cas.fetching.ingest import Ingester
from cas.fetching.named import NamedBlobs
from cas.fetching.supplier import Delivery, Supplier
from cas.sources.archives.inputs import Input
from cas.sources.archives.layout import Layout
from cas.sources.archives.members import Kind, Member
from cas.sources.archives.reader import ArchiveReader
from cas.sources.archives.recognise import recognise
from cas.tree import Directory, Symlink

log = logging.getLogger(__name__)


def lay_out(
    members: Iterable[Member],
    store_file: Callable[[Member], Digest],
    store: Callable[[bytes], Digest],
) -> Digest:
    """Pass each file and each Directory message to be stored; returns the root's digest."""
    layout: Layout[FileDraft] = Layout()
    for member in members:
        path, kind, mode, mtime_ns, _, content = member
        if kind is Kind.FILE:
            layout.add(path, FileDraft(store_file(member), mode, mtime_ns))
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
    return build(layout.root, store)


class UnpackedArchive(Supplier):
    """Its names are the keys of digests. It is also the `BlobReader` of its files."""

    names_per_request = 4096
    demand_requests = 1  # One pass serves everyone who is waiting.

    def __init__(
        self,
        name: str,
        file_name: bytes,
        reopen: Callable[[], AbstractAsyncContextManager[Input]],
        context: FetchContext,
    ) -> None:
        self.name = name
        self._file_name = file_name
        self._reopen = reopen
        self._context = context
        self._named = NamedBlobs(self, context)
        self._directories: dict[Digest, bytes] = {}
        self._searched: dict[str, str] = {}
        self._lost: set[bytes] = set()
        self.content_bytes = 0

    def root(self, digest: Digest) -> Directory:
        return ReapiDirectory(MemoryStore(self, self._directories), digest)

    def unpack(self, members: Iterator[Member]) -> Digest:
        with Ingester(self._context.cache) as ingester:
            keep_directory = partial(self._keep_directory, ingester.add)
            root = lay_out(members, lambda member: ingester.add(member.content), keep_directory)
        self.content_bytes = ingester.total_bytes
        if not self._fits():
            log.warning(
                "%s does not fit in the cache, so reading it takes several passes", self.name
            )
        return root

    def _keep_directory(self, store: Callable[[bytes], Digest], message: bytes) -> Digest:
        """In memory too, as only a pass to the very end can bring a directory back."""
        digest = store(message)
        self._directories[digest] = message
        return digest

    def _fits(self) -> bool:
        return self.content_bytes <= self._context.cache.size * 3 // 4

    async def read(self, digest: Digest, offset: int, length: int) -> bytes:
        return await self._named.read(digest.key, digest, offset, length)

    def is_local(self, digest: Digest) -> bool:
        return True  # Guessing gains nothing: a pass brings the neighbours anyway.

    async def prefetch(self, digests: Iterable[Digest]) -> None:
        pass

    def describe(self, name: bytes) -> str:
        return f"blob {Digest.from_key(name)}"

    async def supply(self, names: Sequence[bytes], delivery: Delivery) -> None:
        async with self._reopen() as source:
            await source.start({})
            # No second pass over a version that has been found to lack them.
            if source.version != self._searched or not self._searched:
                self._searched, self._lost = source.version, set()
            if not self._lost.issuperset(names):
                kind, head = await recognise(source, self._file_name)
                again = ArchiveReader(source, kind, head, self._file_name, self._context)
                recover = partial(self._recover, names, delivery)
                await again.run(recover, lambda _: delivery.progress())
        for name in set(names) - set(delivery.results):
            self._lost.add(name)
            delivery.fail(name, NotFoundError(f"{self.name} has changed; mount it again"))

    def _recover(
        self, names: Sequence[bytes], delivery: Delivery, members: Iterator[Member]
    ) -> None:
        """Keep what is asked for, and what follows it as far as the cache has room."""
        missing = set(names)
        by_size = {Digest.from_key(name).size: name for name in names}
        room = self.content_bytes if self._fits() else 0

        def store_file(member: Member) -> Digest:
            nonlocal room
            likely = by_size.get(member.size, b"" if member.size else names[0])
            if not likely and room <= 0:
                if self._directories and not missing:
                    raise _DoneError
                return _digest_of(member, delivery)
            digest = delivery.add_unnamed(ingester, member.content, likely)
            room -= member.size
            if digest.key in missing:
                missing.remove(digest.key)
                room = max(room, self._context.cache.size // 4)
            return digest

        def store(message: bytes) -> Digest:
            return delivery.add_unnamed(ingester, message, by_size.get(len(message), b""))

        with delivery.ingester() as ingester, suppress(_DoneError):
            lay_out(members, store_file, partial(self._keep_directory, store))


class _DoneError(Exception):
    """The rest of the archive is of no use."""


def _digest_of(member: Member, delivery: Delivery) -> Digest:
    hasher, size = SHA256.new(), 0
    for chunk in [member.content] if isinstance(member.content, bytes) else member.content:
        hasher.update(chunk)
        size += len(chunk)
        delivery.progress()
    return Digest(SHA256, hasher.digest(), size)
