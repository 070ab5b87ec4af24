"""Git trees as our tree model, with their submodules and the files that LFS holds."""

import stat
from collections.abc import Iterator, Sequence
from hashlib import sha256

from cas.digest import Digest
from cas.fetching.named_entry import NamedEntry
from cas.sources.git.attributes import AttributesFile, names_in_lfs
from cas.sources.git.checkout import Checkout
from cas.sources.git.lfs import POINTER_SIZES, pointed_at
from cas.sources.git.objects import BLOB
from cas.sources.git.tree_object import SUBMODULE_MODE, TreeEntry, read_tree
from cas.tree import Directory, Entry, File, Listing, Symlink
from cas.util.tasks import SharedTasks
from cas.util.threads import run_blocking

_MOST_ENTRIES_ON_THE_LOOP = 3000


class GitDirectory(Directory):
    """A git tree at one path, with the .gitattributes that are above it."""

    __slots__ = ("_attributes", "_checkout", "_id", "_path", "settings")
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

    @property
    def identity(self) -> bytes:
        return b"%d %b%b" % (self._checkout.mtime_ns, self.fingerprint, self.settings)

    @property
    def fingerprint(self) -> bytes:
        return b"g" + self._id + _rules_key(self._attributes, self._path)

    @property
    def mtime_ns(self) -> int:
        return self._checkout.mtime_ns

    async def list(self) -> Listing:
        items = await read_tree(self._checkout.trees, self._id)
        if len(items) > _MOST_ENTRIES_ON_THE_LOOP:
            return await run_blocking(lambda: Listing(self._entries(items)))
        return Listing(self._entries(items))

    def _entries(self, items: Sequence[TreeEntry]) -> Iterator[tuple[bytes, Entry]]:
        checkout, attributes, settings = self._checkout, self._attributes, self.settings
        for mode_text, name, object_id in items:
            if name == b".gitattributes" and stat.S_ISREG(int(mode_text, 8)):
                blob = NamedEntry(checkout.blobs, BLOB + object_id)
                attributes += (AttributesFile(self._path, blob),)
            elif not self._path and name in (b".gitmodules", b".lfsconfig"):
                settings += object_id
        rules = _LfsRules(checkout, attributes, self._path, [name for _, name, _ in items])
        for mode_text, name, object_id in items:
            mode, path = int(mode_text, 8), self._path + name
            if stat.S_ISDIR(mode):
                yield name, GitDirectory(checkout, object_id, path + b"/", attributes, settings)
            elif stat.S_IFMT(mode) == SUBMODULE_MODE:
                yield name, _Submodule(checkout, path, object_id.hex(), settings)
            elif attributes and not stat.S_ISLNK(mode):
                yield name, _MaybeInLfs(rules, name, BLOB + object_id, _file_mode(mode))
            else:
                key, is_link = BLOB + object_id, stat.S_ISLNK(mode)
                yield (
                    name,
                    NamedEntry(
                        checkout.blobs, key, _file_mode(mode), checkout.mtime_ns, is_link=is_link
                    ),
                )


def _file_mode(mode: int) -> int:
    return 0o755 if mode & 0o100 else 0o644


def _rules_key(attributes: tuple[AttributesFile, ...], path: bytes) -> bytes:
    """What, beside an object's id, decides whether it shows as a pointer or as content."""
    parts = [each.directory + each.blob.key for each in attributes]
    return sha256(b"".join([*parts, path])).digest() if parts else b""


class _Submodule(Directory):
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
        names: list[bytes],
    ) -> None:
        self.checkout = checkout
        self.key = _rules_key(attributes, path)
        self._question = attributes, path, names, checkout.context
        self._asking: SharedTasks[None, frozenset[bytes]] = SharedTasks(checkout.context.nursery)
        self._in_lfs: frozenset[bytes] | None = None

    async def apply_to(self, name: bytes) -> bool:
        if self._in_lfs is None:
            task = self._asking.join(None, lambda: names_in_lfs(*self._question))
            self._in_lfs = await task.wait()
        return name in self._in_lfs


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
                return File(await self._rules.checkout.lfs(), digest, self.mode, self.mtime_ns)
        return file
