"""An entry of a tree whose content is known by a name."""

from collections.abc import Iterable

from cas.digest import Digest
from cas.fetching.fetcher import Fetcher
from cas.tree import (
    DEFAULT_MTIME_NS,
    MAX_TARGET_BYTES,
    Deferred,
    File,
    Guess,
    Symlink,
    read_whole,
)


class NamedEntry(Deferred):
    """A file or symlink by name. It is also the reader of its own blob, which needs that name."""

    __slots__ = ("fetcher", "is_link", "key", "mode", "mtime_ns", "size")
    fetcher: Fetcher[bytes]

    def __init__(
        self,
        fetcher: Fetcher[bytes],
        name: bytes,
        mode: int = 0o644,
        mtime_ns: int = DEFAULT_MTIME_NS,
        *,
        size: int | None = None,
        is_link: bool = False,
    ) -> None:
        self.fetcher = fetcher
        self.key = name
        self.mode = mode
        self.mtime_ns = mtime_ns
        self.size = size
        self.is_link = is_link

    @property
    def weight(self) -> int:
        return self.fetcher.typical_size if self.size is None else self.size

    def peek(self) -> File | Symlink | None:
        digest = self.fetcher.known(self.key)
        if digest is None or not self.is_link:
            return None if digest is None else File(self, digest, self.mode, self.mtime_ns)
        target = self.fetcher.blocks.block(digest, 0) if digest.size <= MAX_TARGET_BYTES else None
        return Symlink(target, self.mtime_ns) if target and b"\0" not in target else None

    async def resolve(self) -> File | Symlink:
        digest = await self.fetcher.digest_of(self.key)
        if self.is_link:
            return Symlink(await read_whole(self, digest, MAX_TARGET_BYTES), self.mtime_ns)
        return File(self, digest, self.mode, self.mtime_ns)

    async def content(self, limit: int) -> bytes:
        return await read_whole(self, await self.fetcher.digest_of(self.key), limit)

    async def read(self, digest: Digest, offset: int, length: int) -> bytes:
        return await self.fetcher.read(digest, offset, length, self.key)

    def is_local(self, digest: Digest) -> bool:
        return self.fetcher.is_local(self.key)

    async def prefetch(self, _: Iterable[Digest], guess: Guess | None = None) -> None:
        await self.fetcher.prefetch([self.key], guess)
