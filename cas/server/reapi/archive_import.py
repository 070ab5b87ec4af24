"""From an archive to a tree in the store, in one pass."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import trio

from cas.clients.http.versions import Version
from cas.digest import Digest, HashFunction
from cas.server.reapi.store import BlobWriter, Store
from cas.sources.archives.members import Member
from cas.sources.archives.reader import ArchiveReader
from cas.sources.archives.unpacked import lay_out
from cas.util.threads import run_blocking


class StoredInput:
    takes_ranges = False

    def __init__(self, name: str, store: Store, digest: Digest) -> None:
        self.name = name
        self.version: Version = {"stat": str(digest)}  # As a local file, which is no error page.
        self.size: int | None = digest.size
        self._chunks = store.read(digest)
        self._reading = trio.Lock()

    async def start(self, known: Mapping[str, str], first_bytes: int | None = None) -> bool:
        return True

    async def read(self) -> bytes:
        async with self._reading:
            return await run_blocking(lambda: next(self._chunks, b""))

    async def aclose(self) -> None:
        with trio.CancelScope(shield=True):
            async with self._reading:
                await run_blocking(self._chunks.close)


async def unpack(
    reader: ArchiveReader,
    store: Store,
    function: HashFunction,
    watch: Callable[[bytes], None] = lambda _: None,
) -> Digest:
    return await reader.run(partial(_store_members, store, function), watch)


def _store_members(store: Store, function: HashFunction, members: Iterator[Member]) -> Digest:
    writer = BlobWriter(store, function)

    def store_file(member: Member) -> Digest:
        trio.from_thread.check_cancelled()
        if not isinstance(member.content, bytes):
            store.check_room(member.size)
        return writer.add(member.content)

    root = lay_out(members, store_file, writer.add)
    writer.flush()
    return root
