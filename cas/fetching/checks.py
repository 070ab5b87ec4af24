"""How the content of a key is told from any other."""

from collections.abc import Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

from cas.digest import Digest, Hasher
from cas.errors import CorruptError

K = TypeVar("K", bound=bytes)


class Check(NamedTuple):
    """A fresh hasher, and what it must give for the right bytes."""

    kind: str  # For messages: "merkle root", "git id".
    hasher: Hasher
    expected: bytes
    prefix: str = ""  # What people write before such a hash.

    def verify(self, origin: object = "what was received") -> None:
        if (actual := self.hasher.digest()) != self.expected:
            found, wanted = (self.prefix + each.hex() for each in (actual, self.expected))
            raise CorruptError(f"{self.kind} mismatch: {origin} hashes to {found}, not {wanted}")

    def verified(self, chunks: Iterable[bytes], origin: object) -> Iterator[bytes]:
        """For content that bypasses the cache. Raises in place of ending, unless it is right."""
        for chunk in chunks:
            self.hasher.update(chunk)
            yield chunk
        self.verify(origin)


class KeySpace(Generic[K]):
    """The part of an origin that knows its keys, which is all that a receiver needs.

    A key is a `Digest`, or else a name. A name must stand for one content in the whole cache, so
    it starts with its kind, as in `git-blob:`.
    """

    name: str

    def check_for(self, name: K, size: int | None) -> Check:
        """An origin of names must have one. `size` is given if it was known before the bytes."""
        raise NotImplementedError

    def size_of(self, key: K) -> int | None:
        return key.size if isinstance(key, Digest) else None

    def describe(self, key: K) -> str:
        return f"blob {key!r}" if isinstance(key, Digest) else key.decode(errors="replace")
