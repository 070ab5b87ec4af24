"""A lock as a tree. A package is opened when it is listed, and a blob fetched when it is used."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from hashlib import sha256

from cas.digest import Digest
from cas.fetching.context import FetchContext
from cas.fetching.named import NamedBlobs
from cas.fetching.named_entry import NamedEntry
from cas.fetching.supplier import Delivery, Supplier
from cas.sources.artifacts.blobs import REQUESTS_AT_ONCE, StoreBlobs, store_blobs
from cas.sources.artifacts.lock import Locked
from cas.sources.artifacts.package import MAX_META_FAR_BYTES, read_package
from cas.tree import Directory, Entry, Extent, Extents, File, Listing, Resolution
from cas.util.threads import run_blocking

_MODE = 0o755  # Stores record no modes, and packages hold programs.
_PREFIX = b"merkle:"


class _BlobSupplier(Supplier):
    speculative_requests = REQUESTS_AT_ONCE

    def __init__(self, blobs: StoreBlobs) -> None:
        self.name = blobs.name
        self._blobs = blobs

    def describe(self, name: bytes) -> str:
        return f"blob {_root_of(name)}"

    async def supply(self, names: Sequence[bytes], delivery: Delivery) -> None:
        def take(name: bytes, chunks: Iterator[bytes]) -> None:
            with delivery.ingester() as ingester:
                delivery.add(ingester, name, chunks)

        for name in names:
            await self._blobs.consume(_root_of(name), partial(take, name))


def _root_of(name: bytes) -> str:
    return name.removeprefix(_PREFIX).decode()


def _blob(named: NamedBlobs, root: str) -> NamedEntry:
    return NamedEntry(named, _PREFIX + root.encode(), _MODE)


class _PathsDirectory(Directory):
    """Entries by their paths, none of which lies below another."""

    __slots__ = ("_entries", "_identity")

    def __init__(self, entries: Mapping[bytes, Entry]) -> None:
        self._entries = entries
        hasher = sha256()
        for path in sorted(entries):
            hasher.update(b"%b\0%b\0" % (path, entries[path].identity))
        self._identity = hasher.digest()

    @property
    def identity(self) -> bytes:
        return self._identity

    async def list(self) -> Listing:
        return await run_blocking(partial(_listing, self._entries))


def _listing(entries: Mapping[bytes, Entry]) -> Listing:
    here: dict[bytes, Entry] = {}
    deeper: dict[bytes, dict[bytes, Entry]] = {}
    for path, entry in entries.items():
        name, _, rest = path.partition(b"/")
        if rest:
            deeper.setdefault(name, {})[rest] = entry
        else:
            here[name] = entry
    here.update((name, _PathsDirectory(below)) for name, below in deeper.items())
    return Listing(here.items())


class _PackageDirectory(Directory):
    __slots__ = ("_meta_far",)

    def __init__(self, meta_far: NamedEntry) -> None:
        self._meta_far = meta_far

    @property
    def identity(self) -> bytes:
        return b"package " + self._meta_far.key

    def is_local(self) -> bool:
        return self._meta_far.fetcher.is_local(self._meta_far.key)

    async def find_unlisted(self, name: bytes) -> Entry | None:
        return self._meta_far if name == b"meta.far" else None

    async def list(self) -> Listing:
        digest = await self._meta_far.fetcher.digest_of(self._meta_far.key)
        data = await self._meta_far.content(MAX_META_FAR_BYTES)
        return await run_blocking(partial(self._open, digest, data))

    def _open(self, digest: Digest, data: bytes) -> Listing:
        named = self._meta_far.fetcher
        package = read_package(data, f"the package {_root_of(self._meta_far.key)}")
        entries: dict[bytes, Entry] = {p: _blob(named, r) for p, r in package.contents.items()}
        for path, span in package.meta.items():
            entries[path] = File(self._meta_far, Extents([Extent(digest, *span)]), _MODE)
        taken, folder = {path.partition(b"/")[0] for path in entries}, b"subpackages"
        while folder in taken:
            folder += b"_"
        for name, root in package.subpackages.items():
            entries[folder + b"/" + name] = _PackageDirectory(_blob(named, root))
        return _listing(entries)


def open_lock(artifacts: Sequence[Locked], context: FetchContext) -> Resolution:
    def entry(artifact: Locked) -> Entry:
        blobs = store_blobs(artifact.folders, context)
        named = context.shared(blobs, lambda: NamedBlobs(_BlobSupplier(blobs), context))
        blob = _blob(named, artifact.merkle)
        return _PackageDirectory(blob) if artifact.is_package else blob

    root = _PathsDirectory({artifact.path: entry(artifact) for artifact in artifacts})
    return Resolution(root, root.identity.hex()[:32])
