"""Digests: the names of blobs."""

import hashlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import blake3

from cas.errors import CorruptError, InputError
from cas.text import quoted


class Hasher(Protocol):
    def update(self, data: bytes, /) -> object: ...
    def digest(self) -> bytes: ...


class HashFunction:
    """A way to name content. There is one instance of each, so they compare by identity."""

    def __init__(self, name: str, new: Callable[[], Hasher]) -> None:
        self.name = name
        self.new = new
        self.empty_hash = new().digest()
        self.key_prefix = name.encode() + b":"

    def __repr__(self) -> str:
        return self.name

    def digest_of(self, data: bytes) -> "Digest":
        hasher = self.new()
        hasher.update(data)
        return Digest(self, hasher.digest(), len(data))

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


class Digest(NamedTuple):
    function: HashFunction
    hash: bytes
    size: int

    def __str__(self) -> str:
        return f"{self.function.name}:{self.hash.hex()}/{self.size}"

    @property
    def key(self) -> bytes:
        """The blob's name in the cache. With the size in it, a wrong size never finds content."""
        return b"%b%b/%d" % (self.function.key_prefix, self.hash, self.size)

    @staticmethod
    def from_key(key: bytes) -> "Digest":
        name, _, rest = key.partition(b":")
        raw, _, size = rest.rpartition(b"/")
        return Digest(FUNCTIONS[name.decode()], raw, int(size))

    def check(self, actual: "Digest") -> None:
        """Raise unless `actual`, computed from the bytes received, is this digest."""
        if actual.size != self.size:
            raise CorruptError(f"received {actual.size} bytes in place of {self.size}")
        if actual.hash != self.hash:
            raise CorruptError(f"digest mismatch: the bytes received hash to {actual.hash.hex()}")


SHA256 = HashFunction("sha256", hashlib.sha256)
SHA1 = HashFunction("sha1", partial(hashlib.sha1, usedforsecurity=False))
MD5 = HashFunction("md5", partial(hashlib.md5, usedforsecurity=False))
SHA384 = HashFunction("sha384", hashlib.sha384)
SHA512 = HashFunction("sha512", hashlib.sha512)
BLAKE3 = HashFunction("blake3", blake3.blake3)

# In order of preference: SHA-256 wins where the length of a hash also fits BLAKE3.
FUNCTIONS = {function.name: function for function in (SHA256, BLAKE3, SHA512, SHA384, SHA1, MD5)}
