"""How content that is known by a name is told from any other."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from cas.digest import Hasher
from cas.errors import CorruptError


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
