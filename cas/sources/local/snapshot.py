"""A local directory, copied into the cache as it is at one moment."""

import logging
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from cas.clients.reapi import wire
from cas.clients.reapi.builder import DirectoryDraft, FileDraft, build
from cas.clients.reapi.protos import storage_pb2
from cas.digest import SHA256, Digest
from cas.errors import InputError, NotFoundError
from cas.fetching.context import FetchContext
from cas.fetching.origin import Origin, Replica, local_replica
from cas.fetching.transfers import store_blob
from cas.tree import MAX_DEPTH, Symlink
from cas.util.chunks import counted, file_chunks, opened_in_generator
from cas.util.deep_paths import call_at
from cas.util.holes import runs_in

log = logging.getLogger(__name__)

_BLOCK_BYTES = 512  # The unit of `st_blocks`.
_COPIES = 4  # Of one content, whose paths are remembered.


class Snapshot(Origin[Digest]):
    """Also the origin of whatever the cache evicts, for as long as the files stay unchanged."""

    needs_network = False

    def __init__(self, name: str, path: Path, context: FetchContext) -> None:
        self.name = name
        self._root = os.fsencode(path) + b"/"
        self._context = context
        self._paths: dict[Digest, tuple[bytes, ...]] = {}
        self._has_holes = False
        self.directories: dict[Digest, bytes] = {}

    def take(self, advance: Callable[[int], None]) -> tuple[Digest, Digest]:
        """Returns the root's digest, and one that does not depend on which files are sparse."""
        root: DirectoryDraft = {}
        cache_status = self._context.cache.path.stat()
        pending = [(b".", root)]
        while pending:
            path, draft = pending.pop()
            if path.count(b"/") > MAX_DEPTH:
                raise InputError(f"{self.name} is nested deeper than {MAX_DEPTH} directories")
            for name, status in self._scan(path):
                child = path + b"/" + name
                advance(1)
                if stat.S_ISDIR(status.st_mode):
                    if not os.path.samestat(status, cache_status):  # It would copy itself.
                        subdirectory: DirectoryDraft = {}
                        draft[name] = subdirectory
                        pending.append((child, subdirectory))
                elif entry := self._take_leaf(child, status, advance):
                    draft[name] = entry
        if sum(digest.size for digest in self._paths) > self._context.cache.size * 3 // 4:
            log.warning("%s does not fit in the cache, so it must stay unchanged", self.name)
        digest = build(root, self._keep_directory)
        return digest, build(root, SHA256.digest_of, holes=False) if self._has_holes else digest

    def restore(
        self, root: Digest, messages: Sequence[bytes], advance: Callable[[int], None]
    ) -> None:
        """Becomes a snapshot that was taken before, given its Directory messages."""
        for message in messages:
            self._keep_directory(message)
        pending = [(b".", root)]
        while pending:
            path, digest = pending.pop()
            advance(1)
            listed = storage_pb2.Directory.FromString(self.directories[digest])
            for file in listed.files:
                self._note_path(wire.digest_of(file.digest, SHA256), path + b"/" + file.name)
            for child in listed.directories:
                pending.append((path + b"/" + child.name, wire.digest_of(child.digest, SHA256)))

    def _note_path(self, digest: Digest, path: bytes) -> None:
        self._paths[digest] = (*self._paths.get(digest, ()), path)[:_COPIES]

    def _scan(self, path: bytes) -> list[tuple[bytes, os.stat_result]]:
        try:
            descriptor = call_at(os.open, self._root + path, os.O_NOFOLLOW | os.O_DIRECTORY)
            try:
                with os.scandir(descriptor) as entries:
                    return [(os.fsencode(e.name), e.stat(follow_symlinks=False)) for e in entries]
            finally:
                os.close(descriptor)
        except OSError as error:
            raise InputError(self._describe(path, error)) from None

    def _take_leaf(
        self, path: bytes, status: os.stat_result, advance: Callable[[int], None]
    ) -> FileDraft | Symlink | None:
        try:
            if stat.S_ISLNK(status.st_mode):
                return Symlink(call_at(os.readlink, self._root + path), status.st_mtime_ns)
            if stat.S_ISREG(status.st_mode):
                return self._take_file(path, status, counted(self._chunks(path, 0), advance))
        except OSError as error:
            raise InputError(self._describe(path, error)) from None
        log.warning("leaving out the special file %s", os.fsdecode(path))
        return None

    def _take_file(self, path: bytes, status: os.stat_result, chunks: Iterator[bytes]) -> FileDraft:
        hole_bytes = 0

        def counting_holes() -> Iterator[bytes]:
            nonlocal hole_bytes
            for chunk in chunks:
                hole_bytes += sum(end - start for is_hole, start, end in runs_in(chunk) if is_hole)
                yield chunk

        looks_sparse = status.st_blocks * _BLOCK_BYTES < status.st_size
        digest = store_blob(
            self._context.cache, counting_holes() if looks_sparse else chunks
        ).digest
        self._note_path(digest, path)
        self._has_holes |= hole_bytes > 0
        return FileDraft(digest, status.st_mode, status.st_mtime_ns, hole_bytes)

    def _keep_directory(self, message: bytes) -> Digest:
        digest = SHA256.digest_of(message)
        self.directories[digest] = message
        return digest

    def _chunks(self, path: bytes, offset: int) -> Iterator[bytes]:
        # The file may have become a link or a pipe since it was listed.
        with opened_in_generator(self._root + path, os.O_NOFOLLOW) as descriptor:
            yield from file_chunks(descriptor, offset)

    def _describe(self, path: bytes, error: OSError) -> str:
        return f"cannot read {Path(self.name, os.fsdecode(path))}: {error.strerror}"

    async def replicas(self, digest: Digest) -> Sequence[Replica]:
        def read_from(path: bytes | None, offset: int) -> Iterator[bytes]:
            try:
                if path is None or call_at(os.stat, self._root + path).st_size != digest.size:
                    raise NotFoundError(f"it has changed in {self.name} since the snapshot")
                yield from self._chunks(path, offset)
            except OSError as error:
                raise NotFoundError(self._describe(path or b".", error)) from None

        paths = self._paths.get(digest, [None])
        return [local_replica(self.name, partial(read_from, path)) for path in paths]
