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
from cas.fetching.fetcher import fetcher_for
from cas.fetching.origin import Origin
from cas.fetching.receiver import Receiver
from cas.fetching.transfers import store_blob
from cas.sources.archives.inputs import Input
from cas.sources.archives.layout import Layout
from cas.sources.archives.members import Kind, Member
from cas.sources.archives.reader import ArchiveReader
from cas.sources.archives.recognise import recognise
from cas.tree import Directory, Symlink
from cas.util.chunks import Content, chunks_of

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


class UnpackedArchive(Origin[Digest]):
    """The files and directories of an archive, which only a pass over all of it can bring."""

    needs_network = has_streams = False
    may_be_guessed = False  # A pass brings the neighbours anyway.
    keys_per_batch = 4096
    reader_batches = 1  # One pass serves everyone who is waiting.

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
        self._directories: dict[Digest, bytes] = {}
        self._searched: dict[str, str] = {}
        self._lost: set[bytes] = set()
        self.content_bytes = 0

    def root(self, digest: Digest) -> Directory:
        store = MemoryStore(fetcher_for(self, self._context), self._directories)
        return ReapiDirectory(store, digest)

    def unpack(self, members: Iterator[Member]) -> Digest:
        def store(content: Content) -> Digest:
            digest = store_blob(self._context.cache, content).digest
            self.content_bytes += digest.size
            return digest

        keep_directory = partial(self._keep_directory, store)
        root = lay_out(members, lambda member: store(member.content), keep_directory)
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

    async def fetch_batch(self, keys: Sequence[Digest], receiver: Receiver[Digest]) -> None:
        async with self._reopen() as source:
            await source.start({})
            # No second pass over a version that has been found to lack them.
            if source.version != self._searched or not self._searched:
                self._searched, self._lost = source.version, set()
            if not self._lost.issuperset(keys):
                kind, head = await recognise(source, self._file_name)
                again = ArchiveReader(source, kind, head, self._file_name, self._context)
                recover = partial(self._recover, keys, receiver)
                await again.run(recover, lambda chunk: receiver.progress(len(chunk)))
        for key in set(keys).difference(receiver.results):
            self._lost.add(key)
            receiver.results[key] = NotFoundError(f"{self.name} has changed; mount it again")

    def _recover(
        self, keys: Sequence[Digest], receiver: Receiver[Digest], members: Iterator[Member]
    ) -> None:
        """Keep what is asked for, and what follows it as far as the cache has room."""
        missing = set(keys)
        by_size = {key.size: key for key in keys}
        room = self.content_bytes if self._fits() else 0

        def store_file(member: Member) -> Digest:
            nonlocal room
            likely = by_size.get(member.size, None if member.size else keys[0])
            if not likely and room <= 0:
                if self._directories and not missing:
                    raise _DoneError
                return SHA256.digest_of_chunks(receiver.watching(chunks_of(member.content)))
            digest = receiver.add_unidentified(member.content, likely)
            room -= member.size
            if digest in missing:
                missing.remove(digest)
                room = max(room, self._context.cache.size // 4)
            return digest

        def store(message: bytes) -> Digest:
            return receiver.add_unidentified(message, by_size.get(len(message)))

        with suppress(_DoneError):
            lay_out(members, store_file, partial(self._keep_directory, store))


class _DoneError(Exception):
    """The rest of the archive is of no use."""
