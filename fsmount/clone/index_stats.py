"""Puts in a new index what `stat` will say of each file whose size a server has told.

A program that passes the monitor by compares those, and reads a file only if they differ. So a
wrong time or inode number costs a fetch, but a wrong size would make a file look modified.
"""

import os
import stat
from collections.abc import Collection, Iterator, Sequence

from xxhash import xxh3_64_intdigest

from cas.fetching.named_entry import NamedEntry
from cas.sources.git.attributes import AttributesFile, names_in_lfs
from cas.sources.git.checkout import Checkout
from cas.sources.git.objects import BLOB
from cas.sources.git.tree import kind_and_mode, rules_key
from cas.util.threads import run_blocking
from fsmount.clone.index_entries import entries_of, put_stat
from fsmount.clone.listing import Item
from fsmount.view.marks import inode_number


class IndexStats:
    """The `stat` data of one repository's files, as a first mount shows them."""

    def __init__(
        self, checkout: Checkout, items: Sequence[Item], top: bytes, converted: Collection[bytes]
    ) -> None:
        """`top` is its path in the mount. Only fetching tells the size of what is `converted`."""
        assert checkout.server
        self._checkout, self._served = checkout, checkout.server.files
        self._items, self._top, self._converted = items, top, converted
        self._attributes: dict[bytes, AttributesFile] = {}
        self._in_lfs: Collection[bytes] = ()

    async def prepare(self, rules: Sequence[Item]) -> None:
        """Finds out which LFS pointers are shown as their content. `rules` are among the items."""
        for item in rules:
            if item.is_file_named(b".gitattributes"):
                directory = item.path.removesuffix(b".gitattributes")
                blob = NamedEntry(self._checkout.blobs, BLOB + bytes.fromhex(item.id))
                self._attributes[directory] = AttributesFile(directory, blob)
        if self._served.has_lfs_content and (pointers := await run_blocking(self._pointers)):
            files = tuple(self._attributes.values())
            self._in_lfs = await names_in_lfs(files, b"", pointers, self._checkout.context)

    def _pointers(self) -> list[bytes]:
        files = (item for item in self._items if stat.S_ISREG(item.mode))
        return [item.path for item in files if self._served.lfs_object(bytes.fromhex(item.id))]

    def fill(self, index: bytearray) -> None:
        """Changes an index that git has just read from the commit's tree. Blocks."""
        time_ns, owner = self._checkout.mtime_ns, (os.getuid(), os.getgid())
        entries = entries_of(bytes(index), len(self._items[0].id) // 2) if self._items else ()
        for (item, number, size), (at, path) in zip(self._files(), entries, strict=False):
            if path != item.path:
                return  # git has sorted a tree that was out of order.
            if size is not None:
                put_stat(index, at, (time_ns, time_ns), number, owner, size)

    def _files(self) -> Iterator[tuple[Item, int, int | None]]:
        """Yields all but the directories, with the inode number of a `Node` there, and the size."""
        top_hash = 0
        for name in filter(None, self._top.split(b"/")):
            top_hash = xxh3_64_intdigest(name, top_hash)
        directories = {b"": self._directory(b"", top_hash, ())}
        blobs = self._checkout.blobs
        for item in self._items:
            above, _, name = item.path.rpartition(b"/")
            above_hash, attributes, key = directories[above]
            path_hash = xxh3_64_intdigest(name, above_hash)
            kind, mode = kind_and_mode(b"%o" % item.mode)
            if kind == stat.S_IFDIR:
                directories[item.path] = self._directory(item.path + b"/", path_hash, attributes)
                continue
            raw_id, is_link = bytes.fromhex(item.id), kind == stat.S_IFLNK
            fingerprint = NamedEntry(blobs, BLOB + raw_id, mode, is_link=is_link).fingerprint
            number = xxh3_64_intdigest(fingerprint if is_link else fingerprint + key, path_hash)
            yield item, inode_number(number), self._size(item.path, kind, raw_id)

    def _directory(
        self, path: bytes, path_hash: int, attributes: tuple[AttributesFile, ...]
    ) -> tuple[int, tuple[AttributesFile, ...], bytes]:
        if own := self._attributes.get(path):
            attributes += (own,)
        return path_hash, attributes, rules_key(attributes, path)

    def _size(self, path: bytes, kind: int, raw_id: bytes) -> int | None:
        served = self._served
        if kind == stat.S_IFLNK:
            return len(served.targets[raw_id]) if raw_id in served.targets else None
        if kind != stat.S_IFREG or path in self._converted:
            return None
        digest = served.lfs_object(raw_id) if path in self._in_lfs else served.shown_as(raw_id)
        return None if digest is None else digest.size
