"""Git trees as our tree model, with their submodules and the files that LFS holds."""

import stat
from collections.abc import Iterator, Sequence
from functools import lru_cache
from hashlib import sha256

from cas.digest import Digest
from cas.errors import CorruptError
from cas.fetching.named_entry import NamedEntry
from cas.paging import LARGE_DIRECTORY, RecordIndex
from cas.sources.git.attributes import AttributesFile, names_in_lfs
from cas.sources.git.checkout import Checkout
from cas.sources.git.lfs_pointer import POINTER_SIZES, pointed_at
from cas.sources.git.objects import BLOB, TREE
from cas.sources.git.tree_object import SUBMODULE_MODE, TreeEntry, parse_tree, read_tree
from cas.tree import Directory, Entry, File, Listing, Symlink
from cas.util.tasks import SharedTasks
from cas.util.threads import run_blocking

_MOST_ENTRIES_ON_THE_LOOP = 3000
_SETTINGS_FILES = {b".gitattributes", b".gitmodules", b".lfsconfig"}


class GitDirectory(Directory):
    """A git tree at one path, with the .gitattributes that are above it."""

    __slots__ = ("_attributes", "_checkout", "_fingerprint", "_id", "_path", "settings")
    dates_entries = True

    def __init__(
        self,
        checkout: Checkout,
        tree_id: bytes,
        path: bytes = b"",
        attributes: tuple[AttributesFile, ...] = (),
        settings: bytes = b"",
    ) -> None:
        self.settings = settings
        self._checkout = checkout
        self._id = tree_id
        self._path = path
        self._attributes = attributes
        self._fingerprint = b""

    @property
    def identity(self) -> bytes:
        return b"%d %b%b" % (self._checkout.mtime_ns, self.fingerprint, self.settings)

    @property
    def fingerprint(self) -> bytes:
        if not self._fingerprint:  # Each lookup in the directory asks for it.
            self._fingerprint = b"g" + self._id + rules_key(self._attributes, self._path)
        return self._fingerprint

    @property
    def mtime_ns(self) -> int:
        return self._checkout.mtime_ns

    async def list(self) -> Listing:
        items = await read_tree(self._checkout.trees, self._id)
        if len(items) > _MOST_ENTRIES_ON_THE_LOOP:
            return await run_blocking(self._listing, items)
        return self._listing(items)

    def _listing(self, items: Sequence[TreeEntry]) -> Listing:
        checkout, attributes, settings = self._checkout, self._attributes, self.settings
        for mode, name, object_id in items:
            if name not in _SETTINGS_FILES:
                continue
            if name != b".gitattributes":
                settings += b"" if self._path else object_id
            elif stat.S_ISREG(int(mode, 8)):
                blob = NamedEntry(checkout.blobs, BLOB + object_id)
                attributes += (AttributesFile(self._path, blob),)
        has_rules = attributes or checkout.server
        rules = _LfsRules(checkout, attributes, self._path, self._id) if has_rules else None
        listing = self._entries(rules, settings, items)
        if len(items) > LARGE_DIRECTORY:
            id_bytes = len(self._id)
            listing.index = RecordIndex(
                _records(items),
                self._read,
                lambda data: self._entries(rules, settings, parse_tree(data, id_bytes)),
                listing.directory_count,
            )
        return listing

    async def _read(self, offset: int, length: int) -> bytes:
        trees, name = self._checkout.trees, TREE + self._id
        return await trees.read(await trees.digest_of(name), offset, length, name)

    def _entries(
        self, rules: "_LfsRules | None", settings: bytes, items: Sequence[TreeEntry]
    ) -> Listing:
        checkout, attributes = self._checkout, rules.attributes if rules else ()
        blobs, mtime_ns = checkout.blobs, checkout.mtime_ns
        served = checkout.server and checkout.server.files
        entries: dict[bytes, Entry] = {}
        for mode_text, name, object_id in items:
            kind, mode = kind_and_mode(mode_text)
            if kind == stat.S_IFREG and rules and served and (told := served.shown_as(object_id)):
                entries[name] = _Served(rules, name, BLOB + object_id, mode, told)
            elif kind == stat.S_IFREG and rules:
                entries[name] = _MaybeInLfs(rules, name, BLOB + object_id, mode)
            elif kind == stat.S_IFREG:
                entries[name] = NamedEntry(blobs, BLOB + object_id, mode, mtime_ns)
            elif kind == stat.S_IFDIR:
                path = self._path + name + b"/"
                entries[name] = GitDirectory(checkout, object_id, path, attributes, settings)
            elif kind == SUBMODULE_MODE:
                entries[name] = Submodule(checkout, self._path + name, object_id.hex(), settings)
            else:
                entries[name] = NamedEntry(blobs, BLOB + object_id, mode, mtime_ns, is_link=True)
        return Listing.of_checked(entries)


@lru_cache(64)
def kind_and_mode(text: bytes) -> tuple[int, int]:
    mode = int(text, 8)
    return stat.S_IFMT(mode), 0o755 if mode & 0o100 else 0o644


def _records(items: Sequence[TreeEntry]) -> Iterator[tuple[bytes, int, int]]:
    """Yields each name with the start and the end of its entry in the tree object."""
    end = 0
    for mode, name, object_id in items:
        start, end = end, end + len(mode) + len(name) + len(object_id) + 2
        yield name, start, end


def rules_key(attributes: tuple[AttributesFile, ...], path: bytes) -> bytes:
    """What, beside an object's id, decides whether it shows as a pointer or as content."""
    parts = [each.directory + each.blob.key for each in attributes]
    return sha256(b"".join([*parts, path])).digest() if parts else b""


class Submodule(Directory):
    """Another repository's commit, which is not fetched until it is entered."""

    may_be_guessed = False

    def __init__(self, checkout: Checkout, path: bytes, commit: str, settings: bytes) -> None:
        self.settings = settings
        self._checkout = checkout
        self._path = path
        self._commit = commit

    @property
    def identity(self) -> bytes:
        return b"%d %b%b" % (self._checkout.mtime_ns, self.fingerprint, self.settings)

    @property
    def fingerprint(self) -> bytes:
        return b"s" + self._commit.encode()

    @property
    def mtime_ns(self) -> int:
        return self._checkout.mtime_ns

    async def list(self) -> Listing:
        return await (await self._checkout.open_submodule(self._path, self._commit)).list()


class _LfsRules:
    """Which files of a directory are in LFS. Read only if one of them looks like a pointer."""

    def __init__(
        self,
        checkout: Checkout,
        attributes: tuple[AttributesFile, ...],
        path: bytes,
        tree_id: bytes,
    ) -> None:
        self.checkout = checkout
        self.attributes = attributes
        self.key = rules_key(attributes, path)
        self._path = path
        self._tree_id = tree_id
        self._asking: SharedTasks[None, None] = SharedTasks(checkout.context.nursery)
        # What holds for most names, and the others: a data set must not keep all its names here.
        self._answer: tuple[bool, frozenset[bytes]] | None = None

    async def apply_to(self, name: bytes) -> bool:
        while self._answer is None:
            await self._asking.join(None, self._ask).wait()
        is_usual, exceptions = self._answer
        return is_usual != (name in exceptions)

    async def _ask(self) -> None:
        names = [name for _, name, _ in await read_tree(self.checkout.trees, self._tree_id)]
        in_lfs = await names_in_lfs(self.attributes, self._path, names, self.checkout.context)
        is_usual = 2 * len(in_lfs) > len(names)
        self._answer = is_usual, frozenset(names) - in_lfs if is_usual else in_lfs


class _MaybeInLfs(NamedEntry):
    """A file that is shown as what it points at, if it turns out to be an LFS pointer."""

    __slots__ = ("_name", "_rules")

    def __init__(self, rules: _LfsRules, name: bytes, key: bytes, mode: int) -> None:
        super().__init__(rules.checkout.blobs, key, mode, rules.checkout.mtime_ns)
        self._rules = rules
        self._name = name

    @property
    def identity(self) -> bytes:
        return super().identity + self._rules.key

    @property
    def fingerprint(self) -> bytes:
        return super().fingerprint + self._rules.key

    def peek(self) -> File | Symlink | None:
        file = super().peek()
        if isinstance(file, File) and file.size in POINTER_SIZES:
            assert isinstance(file.content, Digest)
            content = self.fetcher.blocks.block(file.content, 0)
            return None if content is None or pointed_at(content) else file
        return file

    async def resolve(self) -> File | Symlink:
        file = await super().resolve()
        if isinstance(file, File) and file.size in POINTER_SIZES:
            digest = pointed_at(await self.content(POINTER_SIZES.stop))
            if digest is not None and await self._rules.apply_to(self._name):
                lfs = await self._rules.checkout.lfs(self.key[len(BLOB) :], digest)
                return File(lfs, digest, self.mode, self.mtime_ns)
        return file


class _Served(_MaybeInLfs):
    """A file whose size a server has told. The kernel keeps that, so other content is an error."""

    __slots__ = ("_told",)

    def __init__(self, rules: _LfsRules, name: bytes, key: bytes, mode: int, told: Digest) -> None:
        super().__init__(rules, name, key, mode)
        self._told, self.size = told, told.size

    def peek(self) -> File | Symlink | None:
        file = super().peek()
        return file if isinstance(file, File) and file.content == self._told else None

    async def resolve(self) -> File | Symlink:
        file, server = await super().resolve(), self._rules.checkout.server
        if server and isinstance(file, File) and file.content != self._told:
            await server.distrust()
            raise CorruptError(
                f"{server.name} gave {self._told} for the git blob {self.key[len(BLOB) :].hex()}, "
                "which has other content; mount the clone again, if need be without --remote"
            )
        return file
