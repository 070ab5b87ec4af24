"""The server's directory, and the blocks in it. Everything here blocks on the disk."""

import filecmp
import hashlib
import os
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from cas.digest import MD5, Digest
from cas.errors import InputError
from cas.server.keep.web import RefusalError
from cas.server.store_format import StoreFormat, remove_drafts
from cas.util.durable import sync_directory, write_whole
from cas.util.private import make_private, private_directory
from cas.util.stores import KEEP_MARKER, KEEP_MARKER_START
from cas.util.text import read_saved_text

FORMAT = StoreFormat(
    version=1,
    marker_name=KEEP_MARKER,
    marker=KEEP_MARKER_START + b"%d\n",
    version_in=lambda marker: int(marker.strip().removeprefix(KEEP_MARKER_START)),
    is_in_the_way=lambda name: name != "lost+found" and not name.endswith(".draft"),
)

_SHORTEST_KEY = 16
_MAX_KEY_BYTES = 64 << 10


def read_key(path: Path) -> bytes:
    key = read_saved_text(path, _MAX_KEY_BYTES).strip()
    if len(key) < _SHORTEST_KEY or b"\n" in key:
        raise InputError(f"{path} must hold one line, a key of {_SHORTEST_KEY} or more characters")
    return key


class Draft:
    """A block on its way in."""

    def __init__(self, folder: Path) -> None:
        descriptor, name = tempfile.mkstemp(dir=folder)
        self.path = Path(name)
        self._file = os.fdopen(descriptor, "wb")
        self._hasher = MD5.new()

    def add(self, chunk: bytes) -> None:
        self._hasher.update(chunk)
        self._file.write(chunk)

    def finish(self) -> Digest:
        self._file.flush()
        os.fsync(self._file.fileno())
        return Digest(MD5, self._hasher.digest(), self._file.tell())

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
        with suppress(OSError):  # On a full disk, what is still buffered cannot be written.
            self._file.close()


class Store:
    """The blocks and the signing key, in a directory that has been claimed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._blocks, self._incoming = path / "blocks", path / "incoming"
        for folder in (self._blocks, self._incoming):
            private_directory(folder)
        remove_drafts(self._incoming)
        sync_directory(path)

    def own_key(self) -> bytes:
        path = self.path / "signing-key"
        if not path.exists():
            write_whole(path, f"{secrets.token_hex(32)}\n".encode(), 0o600)
        make_private(path)
        return read_key(path)

    def _path_of(self, block_hash: str) -> Path:
        return self._blocks / block_hash[:3] / block_hash

    def open(self, block_hash: str) -> tuple[BinaryIO, int]:
        try:
            file = self._path_of(block_hash).open("rb")
        except FileNotFoundError:
            raise RefusalError(404, "no such block") from None
        return file, os.fstat(file.fileno()).st_size

    def is_intact(self, block_hash: str) -> bool:
        with self._path_of(block_hash).open("rb") as file:
            digest = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
        return digest.hexdigest() == block_hash

    def draft(self) -> Draft:
        return Draft(self._incoming)

    def commit(self, draft: Draft, block_hash: str) -> None:
        """Durable on return. A damaged copy is replaced, but never an intact one."""
        path = self._path_of(block_hash)
        path.parent.mkdir(exist_ok=True)
        try:
            os.link(draft.path, path)
        except FileExistsError:
            if not filecmp.cmp(draft.path, path, shallow=False):
                if self.is_intact(block_hash):
                    raise RefusalError(500, "hash collision: another block has this MD5") from None
                draft.path.replace(path)
        sync_directory(path.parent)
        sync_directory(self._blocks)
