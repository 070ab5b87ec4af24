"""Where blobs and records are kept. Every method blocks, and is safe in any thread."""

import os
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Self

from cas.clients.reapi.protos.storage_pb2 import ActionResult
from cas.digest import Digest, HashFunction
from cas.server.reapi.errors import store_full

SMALL_BYTES = 512 << 10  # A blob up to this size never gets a file of its own.

_GROUP_BYTES = 4 << 20
_GROUP_BLOBS = 2000


class Store(ABC):
    """The empty blob is always there. Writers have verified what they write."""

    functions: Sequence[HashFunction]
    drafts: Path
    can_hold = False  # Whether `save_held` is a promise.
    is_shared = False  # Whether other servers may use it too.

    @abstractmethod
    def missing(self, digests: Sequence[Digest]) -> list[Digest]:
        """Counts as a use of the others."""

    @abstractmethod
    def read_many(self, digests: Sequence[Digest]) -> list[bytes | None]: ...

    @abstractmethod
    def read(self, digest: Digest, offset: int = 0) -> Generator[bytes, None, None]: ...

    @abstractmethod
    def write_many(self, blobs: Mapping[Digest, bytes]) -> None: ...

    @abstractmethod
    def adopt(self, digest: Digest, draft: Path) -> None:
        """Keep a file as a blob. It may be moved away."""

    @abstractmethod
    def reserve(self, size: int) -> None:
        """Make room for more bytes of drafts, or give it back if `size` is negative."""

    @abstractmethod
    def room(self) -> float:
        """The bytes that eviction could free, and those that are free."""

    @abstractmethod
    def load_result(self, instance: str, action: Digest) -> ActionResult | None: ...

    @abstractmethod
    def save_result(self, instance: str, action: Digest, result: ActionResult) -> None: ...

    @abstractmethod
    def load_record(self, key: bytes) -> bytes | None: ...

    @abstractmethod
    def save_record(self, keys: Sequence[bytes], value: bytes) -> None:
        """One that may be forgotten."""

    def save_labelled(self, labels: Mapping[bytes, bytes], value: bytes) -> None:
        """As `save_record`, with a label for each key, by which an operator knows the record."""
        self.save_record(list(labels), value)

    def save_held(
        self, labels: Mapping[bytes, bytes], value: bytes, blobs: Sequence[Digest], until: float
    ) -> None:
        """A record that is kept with `blobs` until then, or until all its keys are saved again."""
        self.save_labelled(labels, value)

    def lease(self, blobs: Sequence[Digest], until: float) -> bool:
        """Promise to keep `blobs` until then, if that can be afforded."""
        return False

    @abstractmethod
    def size_of(self, function: HashFunction, raw_hash: bytes) -> int | None:
        """Of a blob that may be here, for a caller who knows only its hash."""

    def has_evicted(self, digests: Sequence[Digest]) -> bool:
        """Whether any of them was here not long ago, and had to make room."""
        return False

    def check_room(self, size: int) -> None:
        """Before evicting everything for something that would not fit even then."""
        if size > self.room():
            raise store_full()


class Draft:
    """A blob that is being received. It holds no descriptor, as it may be left for long."""

    def __init__(self, store: Store, function: HashFunction) -> None:
        self._store = store
        self._function = function
        self._hasher = function.new()
        self._path = store.drafts / os.urandom(12).hex()
        self._pieces: list[bytes] = []
        self._on_disk = 0
        self.size = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.discard()

    @property
    def digest(self) -> Digest:
        return Digest(self._function, self._hasher.digest(), self.size)

    def write(self, chunk: bytes) -> None:
        self._hasher.update(chunk)
        self._pieces.append(chunk)
        self.size += len(chunk)
        if self.size - self._on_disk > SMALL_BYTES:
            self.flush()

    def flush(self) -> None:
        self._store.reserve(self.size - self._on_disk)
        pieces, self._pieces, self._on_disk = self._pieces, [], self.size
        with self._path.open("ab") as file:
            file.writelines(pieces)

    def commit(self) -> Digest:
        if not self._on_disk:
            self._store.write_many({self.digest: b"".join(self._pieces)})
        elif self.size <= SMALL_BYTES:
            self._store.write_many({self.digest: self._path.read_bytes() + b"".join(self._pieces)})
        else:
            self.flush()
            self._store.adopt(self.digest, self._path)
        return self.digest

    def discard(self) -> None:
        if self._on_disk:
            self._path.unlink(missing_ok=True)
            self._store.reserve(-self._on_disk)
        self._pieces, self._on_disk = [], 0


class BlobWriter:
    """Stores many blobs, the small ones in groups. Call `flush` after the last."""

    def __init__(self, store: Store, function: HashFunction) -> None:
        self._store = store
        self._function = function
        self._group: dict[Digest, bytes] = {}
        self._group_bytes = 0

    def add(self, content: bytes | Iterable[bytes], expected: Digest | None = None) -> Digest:
        if isinstance(content, bytes) and len(content) <= SMALL_BYTES:
            digest = self._function.digest_of(content)
            (expected or digest).check(digest)
            self._group[digest] = content
            self._group_bytes += digest.size
            if self._group_bytes >= _GROUP_BYTES or len(self._group) >= _GROUP_BLOBS:
                self.flush()
            return digest
        with Draft(self._store, self._function) as draft:
            for chunk in [content] if isinstance(content, bytes) else content:
                draft.write(chunk)
            (expected or draft.digest).check(draft.digest)
            return draft.commit()

    def flush(self) -> None:
        group, self._group, self._group_bytes = self._group, {}, 0
        if group:
            self._store.write_many(group)
