"""Digests: the names of blobs."""

import hashlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import Protocol, Self

import blake3

from cas.errors import CorruptError, InputError
from cas.util.text import quoted


class Hasher(Protocol):
    """What hashlib's objects and their likes have in common."""

    def update(self, data: bytes, /) -> object: ...
    def digest(self) -> bytes: ...


_BY_PREFIX: dict[bytes, "HashFunction"] = {}


class HashFunction:
    """A way to name content. There is one instance of each, so they compare by identity."""

    def __init__(self, name: str, new: Callable[[], Hasher]) -> None:
        self.name = name
        self.new = new
        self.empty_hash = new().digest()
        self.key_prefix = name.encode() + b":"
        _BY_PREFIX[self.key_prefix] = self

    def __repr__(self) -> str:
        return self.name

    def digest_of(self, data: bytes) -> "Digest":
        hasher = self.new()
        hasher.update(data)
        return Digest(self, hasher.digest(), len(data))

    def digest_of_chunks(self, chunks: Iterable[bytes]) -> "Digest":
        hasher, size = self.new(), 0
        for chunk in chunks:
            hasher.update(chunk)
            size += len(chunk)
        return Digest(self, hasher.digest(), size)

    def parse(self, hex_hash: str, size: int) -> "Digest":
        try:
            raw = bytes.fromhex(hex_hash)
        except ValueError:
            raw = b""
        if len(raw) != len(self.empty_hash) or len(hex_hash) != 2 * len(raw):
            raise InputError(f"{quoted(hex_hash)} is not a {self.name} hash")
        if not 0 <= size < 2**63 or (size == 0) != (raw == self.empty_hash):
            raise InputError(f"{hex_hash} cannot be the hash of {size} bytes")
        return Digest(self, raw, size)


class Digest(bytes):
    """`FUNCTION:RAW HASH/SIZE`, which is also its key in the cache.

    A mount holds one for each file. As plain bytes it takes less than half the room of its parts.
    """

    __slots__ = ()

    def __new__(cls, function: HashFunction, hash: bytes, size: int) -> Self:
        return bytes.__new__(cls, b"%b%b/%d" % (function.key_prefix, hash, size))

    def __reduce__(self) -> tuple[object, ...]:
        return Digest.from_key, (self[:],)

    @staticmethod
    def from_key(key: bytes) -> "Digest":
        return bytes.__new__(Digest, key)

    @property
    def key(self) -> bytes:
        """With the size in it, a wrong size never finds content."""
        return self

    @property
    def function(self) -> HashFunction:
        return _BY_PREFIX[self[: self.index(b":") + 1]]

    @property
    def hash(self) -> bytes:
        return self[self.index(b":") + 1 : self.rindex(b"/")]

    @property
    def size(self) -> int:
        return int(self.rpartition(b"/")[2])

    def hex_and_size(self) -> tuple[str, int]:
        """Returns both in one pass, for messages that name many thousands of digests."""
        name, _, size = self.rpartition(b"/")
        return name.partition(b":")[2].hex(), int(size)

    def __repr__(self) -> str:
        return f"{self.function.name}:{self.hash.hex()}/{self.size}"

    __str__ = __repr__

    def check(self, actual: "Digest") -> None:
        """Raise unless `actual`, computed from the bytes received, is this digest."""
        if actual == self:
            return
        if actual.size != self.size:
            raise CorruptError(f"received {actual.size} bytes in place of {self.size}")
        raise CorruptError(f"digest mismatch: the bytes received hash to {actual.hash.hex()}")


SHA256 = HashFunction("sha256", hashlib.sha256)
SHA1 = HashFunction("sha1", partial(hashlib.sha1, usedforsecurity=False))
MD5 = HashFunction("md5", partial(hashlib.md5, usedforsecurity=False))
SHA384 = HashFunction("sha384", hashlib.sha384)
SHA512 = HashFunction("sha512", hashlib.sha512)
BLAKE3 = HashFunction("blake3", blake3.blake3)

# In order of preference: SHA-256 wins where the length of a hash also fits BLAKE3.
FUNCTIONS = {function.name: function for function in (SHA256, BLAKE3, SHA512, SHA384, SHA1, MD5)}
