"""The model that every source is turned into: immutable directories, files and symlinks."""

import math
from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from hashlib import sha256
from itertools import accumulate
from typing import Any, NamedTuple, Protocol, TypeVar

import trio

from cas.digest import Digest
from cas.errors import InputError
from cas.util.text import quoted

MAX_NAME_BYTES = 1024  # The kernel fails a whole FUSE listing that has a longer name.
MAX_TARGET_BYTES = 4095
MAX_DEPTH = 1024
ENTRY_BYTES = 400  # About what an entry of a listing takes in memory, with its name.

# 2000-01-01, for content without a time: constant, and late enough for zip files.
DEFAULT_MTIME_NS = 946_684_800 * 10**9


def representable(time_ns: int) -> int:
    """The nearest time that 64 bits of nanoseconds can say."""
    return max(-(2**63), min(time_ns, 2**63 - 1))


K_contra = TypeVar("K_contra", bound=Hashable, contravariant=True)


class Guess:
    """Follows keys that are fetched ahead, and tells their owner how each has ended."""

    def __init__(self, on_size: Callable[[bytes, int], None], most_bytes: float = math.inf) -> None:
        """`on_size` is given each name whose size becomes known, and that size.

        Once such content is seen to be more than `most_bytes`, its request is broken off.
        """
        self.on_size = on_size
        self.most_bytes = most_bytes
        self.paths: dict[Hashable, str] = {}  # Of the files that its keys are for.
        self.broken_off_at = 0  # The size of the blob at which that happened.
        self.is_whole = True  # Whether every key that has ended has arrived.
        self._pending = 0
        self._ended = trio.Event()

    def note_start(self) -> None:
        self._pending += 1

    def note_end(self, *, has_arrived: bool) -> None:
        self.is_whole &= has_arrived
        self._pending -= 1
        if not self._pending:
            self._ended.set()

    async def wait(self) -> None:
        """Returns once every key that was handed over has arrived or failed."""
        while self._pending:
            self._ended = trio.Event()
            await self._ended.wait()


class Prefetcher(Protocol[K_contra]):
    """What a guess is handed to."""

    def is_local(self, key: K_contra, /) -> bool:
        """Whether the content is cached or already on its way."""

    async def prefetch(self, keys: Iterable[K_contra], /, guess: Guess | None = None) -> None:
        """Start fetching what may be read soon; waits only for capacity and never fails."""


class BlobReader(Prefetcher[Digest], Protocol):
    """Verified bytes by digest."""

    async def read(self, digest: Digest, offset: int, length: int) -> bytes:
        """Exactly `length` bytes, which must lie within the blob."""


class PackedBlobs:
    """Mixed into a `BlobReader` whose blobs hold many files each, in the order of a walk."""

    @abstractmethod
    def following(self, digest: Digest, count: int) -> list[Digest]:
        """Up to `count` of the blobs that come after `digest`."""


async def read_whole(blobs: BlobReader, digest: Digest, limit: int) -> bytes:
    """A blob that describes a tree, and so has to be in memory at once."""
    if digest.size > limit:
        raise InputError(f"{digest} is larger than the limit of {limit:,} bytes")
    return await blobs.read(digest, 0, digest.size)


class Extent(NamedTuple):
    """A range of the bytes of a blob."""

    blob: Digest
    offset: int
    length: int


class Extents:
    """Pieces of blobs that, end to end, make up a file."""

    __slots__ = ("_ends", "_pieces", "size")
    is_ranged = False  # If so, the blobs are small parts of the file, and hold nothing else.

    def __init__(self, pieces: Iterable[Extent]) -> None:
        self._pieces = tuple(pieces)
        self._ends = tuple(accumulate(piece.length for piece in self._pieces))
        self.size = self._ends[-1] if self._ends else 0

    @property
    def key(self) -> bytes:
        return b"".join(b"%b@%d+%d," % (p.blob.key, p.offset, p.length) for p in self._pieces)

    def between(self, start: int, end: int) -> Iterator[Extent]:
        index = bisect_left(self._ends, start + 1)
        while start < end:
            blob, offset, length = self._pieces[index]
            skipped = start - (self._ends[index] - length)
            taken = min(length - skipped, end - start)
            yield Extent(blob, offset + skipped, taken)
            start += taken
            index += 1


@dataclass(slots=True)
class File:
    """A regular file: one whole blob, or pieces of several."""

    blobs: BlobReader
    content: Digest | Extents
    mode: int = 0o644
    mtime_ns: int = DEFAULT_MTIME_NS
    hole_bytes = 0  # No field, as that would make every file larger in memory.

    @property
    def size(self) -> int:
        return self.content.size

    @property
    def identity(self) -> bytes:
        return b"f%o %d %b" % (self.mode, self.mtime_ns, self.content.key)

    @property
    def fingerprint(self) -> bytes:
        return b"f%o %b" % (self.mode, self.content.key)

    @property
    def is_ranged(self) -> bool:
        """Whether a part of it can be fetched at the cost of that part."""
        return isinstance(self.content, Extents) and self.content.is_ranged

    def extents(self, start: int, end: int) -> list[Extent]:
        """Where the bytes from `start` to `end` are; none past the end of the file."""
        end = min(end, self.content.size)
        if start >= end:
            return []
        if isinstance(self.content, Digest):
            return [Extent(self.content, start, end - start)]
        return list(self.content.between(start, end))

    async def read(self, offset: int, length: int) -> bytes:
        """Less only at the end of the file."""
        extents = self.extents(offset, offset + length)
        return b"".join([await self.blobs.read(*extent) for extent in extents])


@dataclass(slots=True)
class SparseFile(File):
    """A file of whose zeros, as its source says, `hole_bytes` took no room on the disk."""

    hole_bytes: int = 0


@dataclass(slots=True)
class Symlink:
    target: bytes
    mtime_ns: int = DEFAULT_MTIME_NS

    def __post_init__(self) -> None:
        if not 0 < len(self.target) <= MAX_TARGET_BYTES or b"\0" in self.target:
            raise InputError(f"{quoted(self.target)} cannot be the target of a symlink")

    @property
    def identity(self) -> bytes:
        return b"l%d %b" % (self.mtime_ns, self.target)

    @property
    def fingerprint(self) -> bytes:
        return b"l" + self.target


# These two do without ABCMeta, which makes `isinstance` several times slower.


class Deferred:
    """A file or symlink whose digest, and perhaps size, is not known until it has been fetched."""

    __slots__ = ()
    fetcher: Prefetcher[Any]
    key: bytes  # What `fetcher` knows it by. Equal only for equal content.
    mode: int
    mtime_ns: int
    size: int | None
    is_link: bool

    @property
    def identity(self) -> bytes:
        return b"n%d %o %d %b" % (self.is_link, self.mode, self.mtime_ns, self.key)

    @property
    def fingerprint(self) -> bytes:
        return b"n%d %o %b" % (self.is_link, self.mode, self.key)

    @property
    @abstractmethod
    def weight(self) -> int:
        """Its size, or a guess at it."""

    @abstractmethod
    def peek(self) -> File | Symlink | None:
        """What it is, if the cache can tell."""

    @abstractmethod
    async def resolve(self) -> File | Symlink: ...


class Directory:
    """A handle that is cheap to make and keeps nothing: callers cache what `list` returns."""

    __slots__ = ()
    mode = 0o755
    may_be_guessed = True  # False if listing it costs too much to do without being asked.
    is_read_only = False  # True if not even a writable mount may change what is in it.
    caches_absence = True  # If not, each search for a missing name reaches the daemon.
    dates_entries = False  # True if its entries have its time, which is that of the revision.
    settings = b""  # Differs if the same content is now fetched in another way.

    @property
    def mtime_ns(self) -> int:
        return DEFAULT_MTIME_NS

    @property
    @abstractmethod
    def identity(self) -> bytes:
        """Equal only for directories with equal content, in any process."""

    @property
    def fingerprint(self) -> bytes:
        """Like `identity`, but as far as possible without times. It tells what a move changed."""
        return b"%o %b" % (self.mode, self.identity)

    @abstractmethod
    async def list(self) -> "Listing": ...

    async def find_unlisted(self, name: bytes) -> "Entry | None":
        """An entry that can be opened by its name, but that no listing shows."""
        return None

    async def current(self) -> "Directory":
        """Itself, unless it is a `MovingDirectory`."""
        return self

    async def for_lookup(self) -> "Directory":
        """As `current`, or a stand-in that lists less and has the rest in `find_unlisted`."""
        return await self.current()

    def is_local(self) -> bool:
        """Whether `list` can answer without starting a request."""
        return True

    async def preload(self, budget: int) -> None:
        """Fetch up to about `budget` bytes of the listings here and below. Never fails."""

    async def preload_children(self, budget: int) -> None:
        """As `preload`, for the level just below, and in one request at most."""


Entry = File | Symlink | Deferred | Directory


def check_name(name: bytes) -> None:
    """Refuse a name that could reach outside its directory, or that the kernel would refuse."""
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
        raise InputError(f"{quoted(name)} is not a valid name for an entry")
    if len(name) > MAX_NAME_BYTES:
        raise InputError(f"the name {quoted(name)} is longer than {MAX_NAME_BYTES} bytes")


class ListingIndex(Protocol):
    """Reads a large directory again without parsing all of it. It is small beside the listing."""

    @property
    def memory_bytes(self) -> int: ...

    async def get(self, name: bytes) -> Entry | None: ...

    async def list(self) -> "Listing": ...


class Listing:
    """A directory's entries, sorted by name, so that a position always means the same entry."""

    __slots__ = ("entries", "index", "names")
    may_be_swept = True  # False if going through all of it costs too much to do on a guess.

    def __init__(self, entries: Iterable[tuple[bytes, Entry]]) -> None:
        by_name: dict[bytes, Entry] = {}
        for name, entry in entries:
            check_name(name)
            if name in by_name:
                raise InputError(f"the name {quoted(name)} appears twice")
            by_name[name] = entry
        self._fill(by_name)

    @classmethod
    def of_checked(cls, by_name: Mapping[bytes, Entry]) -> "Listing":
        """For names that `check_name` has passed already."""
        listing = cls.__new__(cls)
        listing._fill(by_name)
        return listing

    def _fill(self, by_name: Mapping[bytes, Entry]) -> None:
        self.names: Sequence[bytes] = sorted(by_name)
        self.entries: Sequence[Entry] = [by_name[name] for name in self.names]
        self.index: ListingIndex | None = None  # Worth keeping once the listing is dropped.

    @property
    def memory_bytes(self) -> int:
        return len(self) * ENTRY_BYTES

    @property
    def directory_count(self) -> int:
        return sum(isinstance(entry, Directory) for entry in self.entries)

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[tuple[bytes, Entry]]:
        return zip(self.names, self.entries, strict=True)

    def get(self, name: bytes) -> Entry | None:
        index = bisect_left(self.names, name)
        found = index < len(self.names) and self.names[index] == name
        return self.entries[index] if found else None


class FixedDirectory(Directory):
    """A directory whose entries are already in memory."""

    def __init__(self, entries: Mapping[bytes, Entry], mtime_ns: int = DEFAULT_MTIME_NS) -> None:
        self._listing = Listing(entries.items())
        self._mtime_ns = mtime_ns
        parts = (b"%b/%b/" % (name, entry.identity) for name, entry in self._listing)
        self._identity = sha256(b"%d %b" % (mtime_ns, b"".join(parts))).digest()

    @property
    def mtime_ns(self) -> int:
        return self._mtime_ns

    @property
    def identity(self) -> bytes:
        return self._identity

    async def list(self) -> Listing:
        return self._listing


async def subdirectory(root: Directory, path: bytes) -> Directory:
    """The directory at `path` below `root`. Symlinks are not followed."""
    for name in path.split(b"/"):
        if name not in (b"", b"."):
            root = await root.for_lookup()
            entry = (await root.list()).get(name) or await root.find_unlisted(name)
            if not isinstance(entry, Directory):
                raise InputError(f"the source has no directory {quoted(path)}")
            root = entry
    return root
