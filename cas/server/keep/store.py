"""The server's directory, and the blocks in it. Everything here blocks on the disk."""

import fcntl
import filecmp
import hashlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from cas.digest import MD5, Digest
from cas.errors import InputError
from cas.server.keep.web import RefusalError
from cas.util.durable import replacing, sync_directory
from cas.util.text import quoted, read_saved_text

_FORMAT = "fsmount keep store 1"
_SHORTEST_KEY = 16
_MAX_KEY_BYTES = 64 << 10


def read_key(path: Path) -> bytes:
    key = read_saved_text(path, _MAX_KEY_BYTES).strip()
    if len(key) < _SHORTEST_KEY or b"\n" in key:
        raise InputError(f"{path} must hold one line, a key of {_SHORTEST_KEY} or more characters")
    return key


@contextmanager
def open_store(path: Path) -> Iterator["Store"]:
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    lock = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another server is using {path}") from None
        _check_format(path)
        yield Store(path)
    finally:
        os.close(lock)


def _check_format(path: Path) -> None:
    marker = path / "format"
    if not marker.exists():
        if any(name != "lost+found" and not name.endswith(".draft") for name in os.listdir(path)):
            raise InputError(f"{path} has other files in it; give --store an empty directory")
        with replacing(marker) as file:
            file.write(f"{_FORMAT}\n".encode())
        sync_directory(path.parent)
    elif (found := read_saved_text(marker, _MAX_KEY_BYTES).strip()) != _FORMAT.encode():
        raise InputError(f"{path} has the format {quoted(found)}; this version reads '{_FORMAT}'")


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
    def __init__(self, path: Path) -> None:
        self.path = path
        self._blocks, self._incoming = path / "blocks", path / "incoming"
        shutil.rmtree(self._incoming, ignore_errors=True)
        for folder in (self._blocks, self._incoming):
            folder.mkdir(exist_ok=True)
        sync_directory(path)

    def own_key(self) -> bytes:
        path = self.path / "signing-key"
        if not path.exists():
            with replacing(path, 0o600) as file:
                file.write(f"{secrets.token_hex(32)}\n".encode())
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
                    raise RefusalError(500, "another block has the same MD5 hash") from None
                draft.path.replace(path)
        sync_directory(path.parent)
        sync_directory(self._blocks)
