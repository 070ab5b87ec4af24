"""Directory and Tree messages as our tree model."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Self

import trio
from google.protobuf.message import DecodeError

from cas.clients.reapi import wire
from cas.clients.reapi.protos import storage_pb2
from cas.digest import Digest
from cas.errors import CasError, InputError
from cas.paging import LARGE_DIRECTORY, RecordIndex
from cas.tree import (
    DEFAULT_MTIME_NS,
    BlobReader,
    Directory,
    Entry,
    File,
    Listing,
    SparseFile,
    Symlink,
    read_whole,
    representable,
)
from cas.util.threads import run_blocking

MAX_DIRECTORY_BYTES = 128 << 20
MAX_TREE_BYTES = 256 << 20

_PARSE_IN_THREAD_BYTES = 256 << 10
_DIRECTORIES_PER_TURN = 64
_MOST_DIGITS = 20
_STATED_BYTES = 200  # In memory, for the name and the attributes of a subdirectory.

# The protocol has a directory's mode and time in its own message, so `stat` would have to fetch
# that. This property of the parent repeats them, as OCTAL:NANOSECONDS for each subdirectory.
SUBDIRECTORIES = b"fsmount.subdirectories"
HOLES = b"fsmount.holes"  # A property of a sparse file: how many bytes its holes have, in decimal.


class DirectoryAttributes(NamedTuple):
    """What `stat` shows of a directory."""

    mode: int = Directory.mode
    mtime_ns: int = DEFAULT_MTIME_NS

    @classmethod
    def of(cls, mode: int, mtime_ns: int) -> Self:
        """Its owner can always enter and list it, as nobody can `chmod` a read-only mount."""
        return cls(mode & 0o777 | 0o500, representable(mtime_ns))


_USUAL = DirectoryAttributes()


def subdirectory_attributes(message: storage_pb2.Directory) -> list[DirectoryAttributes]:
    for each in message.node_properties.properties:
        if each.name == SUBDIRECTORIES and each.value.count(b":") == len(message.directories):
            with suppress(ValueError):
                pairs = (pair.split(b":") for pair in each.value.split())
                return [DirectoryAttributes.of(int(mode, 8), int(time)) for mode, time in pairs]
    return [_USUAL] * len(message.directories)


class DirectoryStore:
    """Where the Directory messages of one tree come from."""

    def __init__(self, blobs: BlobReader) -> None:
        self.blobs = blobs

    async def read(self, digest: Digest) -> bytes:
        return await read_whole(self.blobs, digest, MAX_DIRECTORY_BYTES)

    async def read_range(self, digest: Digest, offset: int, length: int) -> bytes:
        return await self.blobs.read(digest, offset, length)

    def is_local(self, digest: Digest) -> bool:
        return self.blobs.is_local(digest)

    async def preload(self, root: Digest, budget: int) -> None:
        """Level by level, which takes one round trip for each."""
        level, seen = [root], {root}
        with suppress(CasError):
            while level:
                await self.blobs.prefetch(level)
                below = []
                for count, digest in enumerate(level):
                    for node in _parse(await self.read(digest), digest).directories:
                        child = wire.digest_of(node.digest, digest.function)
                        if child not in seen and child.size <= budget:
                            seen.add(child)
                            below.append(child)
                            budget -= child.size
                    if count % _DIRECTORIES_PER_TURN == 0:
                        await trio.lowlevel.checkpoint()
                level = below


class MemoryStore(DirectoryStore):
    """Directories that cannot be fetched one by one, such as those of a Tree message."""

    def __init__(self, blobs: BlobReader, directories: Mapping[Digest, bytes]) -> None:
        super().__init__(blobs)
        self._directories = directories

    async def read(self, digest: Digest) -> bytes:
        return self._directories.get(digest) or await super().read(digest)

    async def read_range(self, digest: Digest, offset: int, length: int) -> bytes:
        if data := self._directories.get(digest):
            return data[offset : offset + length]
        return await super().read_range(digest, offset, length)

    def is_local(self, digest: Digest) -> bool:
        return digest in self._directories or super().is_local(digest)


class ReapiDirectory(Directory):
    __slots__ = ("_mtime_ns", "_store", "digest", "mode")

    def __init__(
        self, store: DirectoryStore, digest: Digest, attributes: DirectoryAttributes = _USUAL
    ) -> None:
        self._store = store
        self.digest = digest
        self.mode, self._mtime_ns = attributes

    @property
    def mtime_ns(self) -> int:
        return self._mtime_ns

    @property
    def identity(self) -> bytes:
        return b"d" + self.digest.key

    def is_local(self) -> bool:
        return self._store.is_local(self.digest)

    async def preload(self, budget: int) -> None:
        await self._store.preload(self.digest, budget)

    async def preload_children(self, budget: int) -> None:
        if self.digest.size > _PARSE_IN_THREAD_BYTES:
            return
        chosen = []
        with suppress(CasError):
            for node in _parse(await self._store.read(self.digest), self.digest).directories:
                child = wire.digest_of(node.digest, self.digest.function)
                if child.size <= budget and not self._store.is_local(child):
                    chosen.append(child)
                    budget -= child.size
            await self._store.blobs.prefetch(chosen)

    async def list(self) -> Listing:
        data = await self._store.read(self.digest)
        if len(data) > _PARSE_IN_THREAD_BYTES:
            return await run_blocking(lambda: self._listing(data))
        return self._listing(data)

    def _listing(self, data: bytes) -> Listing:
        message = _parse(data, self.digest)
        stated = {
            child.name: attributes
            for child, attributes in zip(
                message.directories, subdirectory_attributes(message), strict=True
            )
            if attributes != _USUAL
        }
        try:
            listing = Listing(self._entries(message, stated))
        except InputError as error:
            raise InputError(f"the Directory {self.digest} is malformed: {error}") from None
        if len(listing) > LARGE_DIRECTORY and (records := _records(data, message)):
            read = partial(self._store.read_range, self.digest)
            parse = partial(self._page, stated)
            listing.index = RecordIndex(
                records, read, parse, len(message.directories), len(stated) * _STATED_BYTES
            )
        return listing

    def _page(self, stated: Mapping[bytes, DirectoryAttributes], data: bytes) -> Listing:
        """Any of a message's fields, end to end, are a message too."""
        return Listing.of_checked(dict(self._entries(_parse(data, self.digest), stated)))

    def _entries(
        self, message: storage_pb2.Directory, stated: Mapping[bytes, DirectoryAttributes]
    ) -> Iterator[tuple[bytes, Entry]]:
        blobs, function = self._store.blobs, self.digest.function
        for node in message.files:
            file = File(blobs, wire.digest_of(node.digest, function))
            if node.is_executable:
                file.mode = 0o755
            if node.HasField("node_properties"):
                file = _described(file, node.node_properties)
            yield node.name, file
        for child in message.directories:
            digest = wire.digest_of(child.digest, function)
            yield child.name, ReapiDirectory(self._store, digest, stated.get(child.name, _USUAL))
        for link in message.symlinks:
            yield link.name, Symlink(link.target, _mtime_ns(link.node_properties))


def _described(file: File, properties: storage_pb2.NodeProperties) -> File:
    file.mtime_ns = _mtime_ns(properties)
    if properties.HasField("unix_mode"):
        file.mode = properties.unix_mode.value & 0o777 | 0o400
    if others := properties.properties:  # Testing for none is quicker than a loop over none.
        for each in others:
            if each.name == HOLES and each.value.isdigit() and len(each.value) < _MOST_DIGITS:
                holes = min(int(each.value), file.size)
                return SparseFile(file.blobs, file.content, file.mode, file.mtime_ns, holes)
    return file


def _records(data: bytes, message: storage_pb2.Directory) -> list[tuple[bytes, int, int]]:
    """Returns the name, start and end of each entry, or none if a field is of a strange type."""
    kinds: tuple[Any, ...] = (message.files, message.directories, message.symlinks)
    names = {number: iter([each.name for each in kind]) for number, kind in enumerate(kinds, 1)}
    records, end = [], 0
    while (start := end) < len(data):
        tag, position = _varint(data, start)
        if tag & 7 != 2:  # Every field of a Directory has a length.
            return []
        length, position = _varint(data, position)
        end = position + length
        if of_kind := names.get(tag >> 3):
            records.append((next(of_kind), start, end))
    return records


def _varint(data: bytes, position: int) -> tuple[int, int]:
    """Returns its value, and the position after it."""
    value = shift = 0
    while (byte := data[position]) & 0x80:
        value |= (byte & 0x7F) << shift
        position, shift = position + 1, shift + 7
    return value | byte << shift, position + 1


def _mtime_ns(properties: storage_pb2.NodeProperties) -> int:
    if not properties.HasField("mtime"):
        return DEFAULT_MTIME_NS
    return representable(properties.mtime.seconds * 10**9 + properties.mtime.nanos)


def _parse(data: bytes, digest: Digest) -> storage_pb2.Directory:
    try:
        return storage_pb2.Directory.FromString(data)
    except DecodeError:
        raise InputError(f"{digest} is not a Directory message") from None


async def open_tree_message(blobs: BlobReader, digest: Digest) -> ReapiDirectory:
    data = await read_whole(blobs, digest, MAX_TREE_BYTES)

    def index() -> ReapiDirectory:
        try:
            tree = storage_pb2.Tree.FromString(data)
        except DecodeError:
            raise InputError(f"{digest} is not a Tree message") from None
        directories = {
            digest.function.digest_of(each): each for each in (tree.root, *tree.children)
        }
        return ReapiDirectory(MemoryStore(blobs, directories), digest.function.digest_of(tree.root))

    return await run_blocking(index)
