"""Git's blobs and LFS objects by way of a server. No blob is believed but by its git id."""

from collections.abc import Awaitable, Callable, Iterable
from functools import partial

from cas.cache.blocks import BLOCK_BYTES
from cas.digest import SHA256, Digest
from cas.fetching.aliases import alias_record
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher
from cas.sources.git.bare import object_check
from cas.sources.git.file_server import FileServer
from cas.sources.git.objects import BLOB, Blobs
from cas.tree import BlobReader, Guess
from cas.util.tasks import SharedTasks
from cas.util.threads import run_blocking

_HASHED_ON_THE_LOOP = 128 << 10


class ServedBlobs(Fetcher[bytes]):
    """Fetches a blob by the digest that the server has for it, and otherwise from the origin.

    A guess only brings the bytes. They are checked against the git id when they are first used.
    """

    def __init__(
        self, origin: Blobs, server: FileServer, trees: Fetcher[bytes], context: FetchContext
    ) -> None:
        super().__init__(origin, context)
        self._server = server
        self._trees = trees
        self._kept = server.kept
        self._checks: SharedTasks[bytes, Digest | None] = SharedTasks(context.nursery)

    def _find(self, name: bytes) -> Digest | bytes | None:
        raw_id = name[len(BLOB) :]
        return None if raw_id in self._kept else self._server.files.find(raw_id)

    async def digest_of(self, key: bytes) -> Digest:
        if digest := self.known(key):
            return digest
        if key[len(BLOB) :] not in self._kept:
            await self._server.survey(self._trees)
        if isinstance(found := self._find(key), Digest):
            check = partial(self._server.ask, partial(self._check, key, found))
            is_large = found.size > BLOCK_BYTES
            digest = await (self._checks.join(key, check).wait() if is_large else check())
        elif found is not None:
            self._cache.put_nowait([(digest := SHA256.digest_of(found), found)])
        if digest is None:
            return await super().digest_of(key)
        self._cache.put_nowait([alias_record(key, digest)])
        self._note_arrivals([key], {key: digest})
        return digest

    async def _check(self, name: bytes, digest: Digest) -> Digest | None:
        """An honest server fails it too, for a file that it has checked out in another form."""
        check = object_check(b"blob", name[len(BLOB) :], digest.size)
        for offset in range(0, digest.size, BLOCK_BYTES):
            block = await self._read_block(digest, offset)
            if len(block) > _HASHED_ON_THE_LOOP:
                await run_blocking(check.hasher.update, block)
            else:
                check.hasher.update(block)
        return digest if check.hasher.digest() == check.expected else None

    async def _read_block(self, digest: Digest, offset: int) -> bytes:
        return await self._server.blobs.read(digest, offset, min(BLOCK_BYTES, digest.size - offset))

    async def _fetch_block(self, key: bytes, digest: Digest, number: int) -> bytes:
        if not isinstance(found := self._find(key), Digest | None):
            return found
        read = partial(self._read_block, digest, number * BLOCK_BYTES)
        block = await self._server.ask(read) if found == digest else None
        return block or await super()._fetch_block(key, digest, number)

    def is_local(self, key: bytes) -> bool:
        if isinstance(found := self._find(key), Digest):
            return self._server.blobs.is_local(found) or (
                self._server.is_passed_over and super().is_local(key)
            )
        return found is not None or super().is_local(key)

    async def prefetch(self, keys: Iterable[bytes], guess: Guess | None = None) -> None:
        server, digests, others = self._server, [], []
        for key in keys:
            if server.is_passed_over:
                others.append(key)
            elif isinstance(found := self._find(key), Digest):
                digests.append(found)
                if guess and key in guess.paths:  # The trace knows a guess by what was fetched.
                    guess.paths[found] = guess.paths[key]
            elif found is None and (server.is_surveyed or key[len(BLOB) :] in self._kept):
                others.append(key)
        await server.blobs.prefetch(digests, guess)
        await super().prefetch(others, guess)


class ServedLfs:
    """Reads the LFS objects that the server has. Their pointers give their digests."""

    def __init__(self, server: FileServer, origin: Callable[[], Awaitable[BlobReader]]) -> None:
        self._server = server
        self._origin = origin

    def is_local(self, digest: Digest) -> bool:
        return self._server.blobs.is_local(digest)

    async def prefetch(self, digests: Iterable[Digest], guess: Guess | None = None) -> None:
        if not self._server.is_passed_over:
            await self._server.blobs.prefetch(digests, guess)

    async def read(self, digest: Digest, offset: int, length: int) -> bytes:
        data = await self._server.ask(partial(self._server.blobs.read, digest, offset, length))
        return await (await self._origin()).read(digest, offset, length) if data is None else data
