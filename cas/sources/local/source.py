"""A local directory, copied into the cache as it is at one moment."""

import logging
import os
import stat
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

from cas.cache.blocks import BLOCK_BYTES
from cas.clients.reapi.builder import DirectoryDraft, FileDraft, build
from cas.clients.reapi.directories import MemoryStore, ReapiDirectory
from cas.digest import SHA256, Digest
from cas.errors import InputError, NotFoundError
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher
from cas.fetching.origin import Origin, Replica
from cas.fetching.transfers import store_blob
from cas.tree import MAX_DEPTH, Resolution, Symlink
from cas.util.threads import ThreadedChunks, run_blocking

log = logging.getLogger(__name__)


class Snapshot(Origin[Digest]):
    """Also the origin of whatever the cache evicts, for as long as the files stay unchanged."""

    needs_network = False

    def __init__(self, path: Path, context: FetchContext) -> None:
        self.name = str(path)
        self._context = context
        # Held open, so that the files are found even with the mount on top of them.
        self._root = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        context.resources.callback(os.close, self._root)
        self._paths: dict[Digest, bytes] = {}
        self.directories: dict[Digest, bytes] = {}

    def take(self) -> Digest:
        root: DirectoryDraft = {}
        cache_status = self._context.cache.path.stat()
        pending = [(b".", root)]
        while pending:
            path, draft = pending.pop()
            if path.count(b"/") > MAX_DEPTH:
                raise InputError(f"{self.name} is nested deeper than {MAX_DEPTH} directories")
            for name, status in self._scan(path):
                child = path + b"/" + name
                if stat.S_ISDIR(status.st_mode):
                    if not os.path.samestat(status, cache_status):  # It would copy itself.
                        subdirectory: DirectoryDraft = {}
                        draft[name] = subdirectory
                        pending.append((child, subdirectory))
                elif entry := self._take_leaf(child, status):
                    draft[name] = entry
        if sum(digest.size for digest in self._paths) > self._context.cache.size * 3 // 4:
            log.warning("%s does not fit in the cache, so it must stay unchanged", self.name)
        return build(root, self._keep_directory)

    def _scan(self, path: bytes) -> list[tuple[bytes, os.stat_result]]:
        try:
            descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=self._root)
            try:
                with os.scandir(descriptor) as entries:
                    return [(os.fsencode(e.name), e.stat(follow_symlinks=False)) for e in entries]
            finally:
                os.close(descriptor)
        except OSError as error:
            raise InputError(self._describe(path, error)) from None

    def _take_leaf(self, path: bytes, status: os.stat_result) -> FileDraft | Symlink | None:
        try:
            if stat.S_ISLNK(status.st_mode):
                return Symlink(os.readlink(path, dir_fd=self._root), status.st_mtime_ns)
            if stat.S_ISREG(status.st_mode):
                digest = store_blob(self._context.cache, self._chunks(path, 0)).digest
                self._paths[digest] = path
                return FileDraft(digest, status.st_mode, status.st_mtime_ns)
        except OSError as error:
            raise InputError(self._describe(path, error)) from None
        log.warning("leaving out the special file %s", os.fsdecode(path))
        return None

    def _keep_directory(self, message: bytes) -> Digest:
        digest = SHA256.digest_of(message)
        self.directories[digest] = message
        return digest

    def _chunks(self, path: bytes, offset: int) -> Iterator[bytes]:
        # The file may have become a link or a pipe since it was listed.
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=self._root)
        try:
            while chunk := os.pread(descriptor, BLOCK_BYTES, offset):
                yield chunk
                offset += len(chunk)
        finally:
            os.close(descriptor)

    def _describe(self, path: bytes, error: OSError) -> str:
        return f"cannot read {Path(self.name, os.fsdecode(path))}: {error.strerror}"

    async def replicas(self, digest: Digest) -> Sequence[Replica]:
        return [Replica(self.name, partial(self._read_again, digest))]

    @asynccontextmanager
    async def _read_again(self, digest: Digest, offset: int) -> AsyncIterator[ThreadedChunks]:
        path = self._paths[digest]
        try:
            status = await run_blocking(partial(os.stat, path, dir_fd=self._root), abandon=True)
            if status.st_size != digest.size:
                raise NotFoundError(f"{os.fsdecode(path)} has changed since the snapshot")
            yield ThreadedChunks(self._chunks(path, offset))
        except OSError as error:
            raise NotFoundError(self._describe(path, error)) from None


async def open_snapshot(path: Path, context: FetchContext) -> Resolution:
    try:
        snapshot = Snapshot(path, context)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    root = await run_blocking(snapshot.take)
    blobs = Fetcher(snapshot, context)
    directory = ReapiDirectory(MemoryStore(blobs, snapshot.directories), root)
    return Resolution(directory, f"{root.hash.hex()}/{root.size}")
