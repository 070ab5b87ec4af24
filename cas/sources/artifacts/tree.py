"""A lock as a tree. A package is opened when it is listed, and a blob fetched when it is used."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from hashlib import sha256

from cas.digest import Digest
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher, fetcher_for
from cas.fetching.named_entry import NamedEntry
from cas.sources.artifacts.blobs import StoreBlobs, name_of, root_of, store_blobs
from cas.sources.artifacts.lock import Locked
from cas.sources.artifacts.package import MAX_META_FAR_BYTES, read_package
from cas.tree import Directory, Entry, Extent, Extents, File, Listing
from cas.util.threads import run_blocking

_MODE = 0o755  # Stores record no modes, and packages hold programs.


def _blob(fetcher: Fetcher[bytes], root: str) -> NamedEntry:
    return NamedEntry(fetcher, name_of(root), _MODE)


class _PathsDirectory(Directory):
    """Entries by their paths, none of which lies below another. It keeps its listing of them."""

    __slots__ = ("_entries", "_identity", "_listing")

    def __init__(self, entries: Mapping[bytes, Entry]) -> None:
        self._entries = entries
        self._listing: Listing | None = None
        hasher = sha256()
        for path in sorted(entries):
            hasher.update(b"%b\0%b\0" % (path, entries[path].identity))
        self._identity = hasher.digest()

    @property
    def identity(self) -> bytes:
        return self._identity

    async def list(self) -> Listing:
        if self._listing is None:
            self._listing = await run_blocking(_listing, self._entries)
        return self._listing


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
    """A package's files, the content of its meta.far, and its subpackages."""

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
        return await run_blocking(self._open, digest, data)

    def _open(self, digest: Digest, data: bytes) -> Listing:
        fetcher = self._meta_far.fetcher
        package = read_package(data, f"the package {root_of(self._meta_far.key)}")
        entries: dict[bytes, Entry] = {p: _blob(fetcher, r) for p, r in package.contents.items()}
        for path, span in package.meta.items():
            entries[path] = File(self._meta_far, Extents([Extent(digest, *span)]), _MODE)
        taken, folder = {path.partition(b"/")[0] for path in entries}, b"subpackages"
        while folder in taken:
            folder += b"_"
        for name, root in package.subpackages.items():
            entries[folder + b"/" + name] = _PackageDirectory(_blob(fetcher, root))
        return _listing(entries)


def tree_of(artifacts: Sequence[Locked], context: FetchContext) -> Directory:
    stores: defaultdict[str, dict[StoreBlobs, int]] = defaultdict(dict)

    def entry(artifact: Locked) -> Entry:
        # By its store's name, so that it follows a store that moves. Two may have one name.
        blobs, namesakes = store_blobs(artifact.folders, context), stores[artifact.store]
        number = namesakes.setdefault(blobs, len(namesakes))
        fetcher = fetcher_for(blobs, context.part((artifact.store, number)))
        blob = _blob(fetcher, artifact.merkle)
        return _PackageDirectory(blob) if artifact.is_package else blob

    return _PathsDirectory({artifact.path: entry(artifact) for artifact in artifacts})
