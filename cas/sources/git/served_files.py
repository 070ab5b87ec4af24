"""What a server says about the files of a commit: the digest, and so the size, for each git id.

It is found by walking the server's directories beside git's trees, which alone decide the names.
A digest is only the server's word until the content has been checked against the git id.
"""

import json
import stat
import struct
from array import array
from bisect import bisect_left
from dataclasses import dataclass, field
from typing import Self

import trio
from google.protobuf.message import DecodeError

from cas.clients.reapi.directories import MAX_DIRECTORY_BYTES
from cas.clients.reapi.protos import storage_pb2
from cas.digest import SHA256, Digest
from cas.errors import InputError
from cas.fetching.fetcher import Fetcher
from cas.sources.git.attributes import MAX_ATTRIBUTES_BYTES
from cas.sources.git.bare import is_blob_of
from cas.sources.git.lfs_pointer import pointer_to
from cas.sources.git.tree_object import TreeEntry, read_tree
from cas.tree import BlobReader, read_whole
from cas.util.threads import run_blocking

FORMAT = 1

# After the git id: a SHA-256 hash, a size, and whether the blob is an LFS pointer to that content.
_ROW = struct.Struct(">32sQ?")
_USUAL_POINTER_SIZES = range(120, 150)
_TREES_PER_TURN = 32


@dataclass
class ServedFiles:
    """The rows, sorted by git id, and the targets of symlinks, which have been checked."""

    rows: bytes = b""
    id_bytes: int = 0
    targets: dict[bytes, bytes] = field(default_factory=dict)
    has_pointers: bool = False  # Whether the server gives LFS pointers in place of their content.

    def __post_init__(self) -> None:
        # Every entry of every listing is looked up, and a dict would take far more memory.
        starts = range(0, len(self.rows), self.id_bytes + _ROW.size)
        self._prefixes = array("I", (int.from_bytes(self.rows[at : at + 4]) for at in starts))

    def _row(self, raw_id: bytes) -> tuple[Digest, bool] | None:
        rows, step = self.rows, self.id_bytes + _ROW.size
        at = step * bisect_left(self._prefixes, int.from_bytes(raw_id[:4]))
        while not rows.startswith(raw_id, at):
            if not rows.startswith(raw_id[:4], at):
                return None
            at += step
        raw_hash, size, is_pointer = _ROW.unpack_from(rows, at + self.id_bytes)
        return Digest(SHA256, raw_hash, size), is_pointer

    def find(self, raw_id: bytes) -> Digest | bytes | None:
        """Returns a blob's digest, or its content if that is a link's target or an LFS pointer."""
        if (row := self._row(raw_id)) is None:
            return self.targets.get(raw_id)
        digest, is_pointer = row
        return pointer_to(digest) if is_pointer else digest

    def shown_as(self, raw_id: bytes) -> Digest | None:
        """Returns the digest of the file that a blob is checked out as, unless that is in doubt."""
        found = self.find(raw_id)
        if not isinstance(found, Digest):
            return None
        return None if self.has_pointers and found.size in _USUAL_POINTER_SIZES else found

    def lfs_object(self, raw_id: bytes) -> Digest | None:
        """Returns what the server has put in the place of a blob, if that is an LFS pointer."""
        digest, is_pointer = self._row(raw_id) or (None, False)
        return digest if is_pointer else None

    @property
    def has_lfs_content(self) -> bool:
        step = self.id_bytes + _ROW.size
        return any(self.rows[step - 1 :: step])

    def encode(self, label: str) -> bytes:
        targets = {raw_id.hex(): target.hex() for raw_id, target in self.targets.items()}
        header = json.dumps([FORMAT, label, self.id_bytes, self.has_pointers, targets]).encode()
        return b"%b%b\n%b" % (SHA256.digest_of(header + self.rows).hash, header, self.rows)

    @classmethod
    def decode(cls, data: bytes, label: str) -> Self | None:
        """Returns None for one that is damaged, or of another label or format. Blocks."""
        checksum, (header, _, rows) = data[:32], data[32:].partition(b"\n")
        if SHA256.digest_of(header + rows).hash != checksum:
            return None
        if (fields := json.loads(header))[:2] != [FORMAT, label]:
            return None
        id_bytes, has_pointers, in_hex = fields[2:]
        targets = {bytes.fromhex(key): bytes.fromhex(value) for key, value in in_hex.items()}
        return cls(rows, id_bytes, targets, has_pointers)


class Survey:
    """One walk of a server's tree."""

    def __init__(self, trees: Fetcher[bytes], blobs: BlobReader) -> None:
        self._trees = trees
        self._blobs = blobs
        self._rows: dict[bytes, bytes] = {}
        self._targets: dict[bytes, bytes] = {}
        self._ambiguous: set[bytes] = set()
        self._attributes: set[bytes] = set()
        self.lacking = 0  # Entries of the commit that the server does not have as they are.

    async def run(self, tree_id: bytes, root: Digest) -> ServedFiles:
        """Takes a round trip for each level, and fetches no directory that is cached."""
        level = {(tree_id, root)}
        while level:
            await self._blobs.prefetch({digest for _, digest in level})
            below: set[tuple[bytes, Digest]] = set()
            for count, (each, digest) in enumerate(level):
                data = await read_whole(self._blobs, digest, MAX_DIRECTORY_BYTES)
                try:
                    self._compare(await read_tree(self._trees, each), data, below)
                except (DecodeError, ValueError, struct.error):
                    raise InputError(f"{digest} is not a valid Directory message") from None
                if count % _TREES_PER_TURN == 0:
                    await trio.lowlevel.checkpoint()
            level = below
        return await run_blocking(self._finish, len(tree_id), await self._mentions_lfs())

    def _compare(
        self, entries: list[TreeEntry], data: bytes, below: set[tuple[bytes, Digest]]
    ) -> None:
        message = storage_pb2.Directory.FromString(data)
        files = {node.name: node.digest for node in message.files}
        directories = {node.name: node.digest for node in message.directories}
        targets = {node.name: node.target for node in message.symlinks}
        for mode, name, raw_id in entries:
            kind = stat.S_IFMT(int(mode, 8))
            if kind == stat.S_IFREG and (found := files.get(name)) is not None:
                self._add(raw_id, found.hash, found.size_bytes)
                if name == b".gitattributes":
                    self._attributes.add(raw_id)
            elif kind == stat.S_IFDIR and (found := directories.get(name)) is not None:
                below.add((raw_id, SHA256.parse(found.hash, found.size_bytes)))
            elif kind == stat.S_IFLNK and name in targets and is_blob_of(raw_id, targets[name]):
                self._targets[raw_id] = targets[name]
            elif kind in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK):
                self.lacking += 1

    def _add(self, raw_id: bytes, hex_hash: str, size: int) -> None:
        # The kernel reads nothing of a file without a size, so no later check would be made.
        if not size and not is_blob_of(raw_id, b""):
            self.lacking += 1
            return
        if len(raw_hash := bytes.fromhex(hex_hash)) != 32:
            raise ValueError
        row = _ROW.pack(raw_hash, size, False)
        if self._rows.setdefault(raw_id, row) == row:
            return
        # One blob is checked out in two ways, as the attributes of its paths differ.
        if _is_lfs_content(raw_id, row):
            self._rows[raw_id] = row
        self._ambiguous.add(raw_id)

    async def _mentions_lfs(self) -> bool:
        digests = [_digest_in(self._rows[each]) for each in self._attributes]
        await self._blobs.prefetch(each for each in digests if each.size <= MAX_ATTRIBUTES_BYTES)
        for each in digests:
            if b"lfs" in await self._blobs.read(each, 0, min(each.size, MAX_ATTRIBUTES_BYTES)):
                return True
        return False

    def _finish(self, id_bytes: int, uses_lfs: bool) -> ServedFiles:
        rows = self._rows
        pointers = {x for x, row in rows.items() if _is_lfs_content(x, row)} if uses_lfs else set()
        for raw_id in pointers:
            rows[raw_id] = rows[raw_id][:-1] + bytes([True])
        for raw_id in self._ambiguous - pointers:
            del rows[raw_id]
        joined = b"".join(sorted(raw_id + row for raw_id, row in rows.items()))
        return ServedFiles(joined, id_bytes, self._targets, uses_lfs and not pointers)


def _digest_in(row: bytes) -> Digest:
    return Digest(SHA256, *_ROW.unpack(row)[:2])


def _is_lfs_content(raw_id: bytes, row: bytes) -> bool:
    return is_blob_of(raw_id, pointer_to(_digest_in(row)))
