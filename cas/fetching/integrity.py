"""Checksums as Subresource Integrity writes them: `sha256-BASE64`, several with spaces between."""

import base64
import binascii
import re
from collections.abc import Iterable, Mapping

from cas.digest import BLAKE3, SHA1, SHA256, SHA384, SHA512, HashFunction
from cas.errors import CasError, InputError
from cas.util.text import quoted

# The standard has the first three, and Bazel adds the others.
_FUNCTIONS = {function.name: function for function in (SHA256, SHA384, SHA512, SHA1, BLAKE3)}


class ChecksumError(CasError):
    """The content is whole, but is not what was asked for."""


def format_checksum(function: HashFunction, raw_hash: bytes) -> str:
    return f"{function.name}-{base64.b64encode(raw_hash).decode()}"


class Integrity:
    """Content is acceptable if it matches any one of the values."""

    def __init__(self, hashes: Iterable[tuple[HashFunction, bytes]]) -> None:
        self.hashes = list(hashes)
        self.values = [format_checksum(*each) for each in self.hashes]

    @classmethod
    def parse(
        cls, text: str | None, functions: Mapping[str, HashFunction] = _FUNCTIONS
    ) -> "Integrity | None":
        if text is None:
            return None
        hashes = [each for word in text.split() if (each := _parse_value(word, functions))]
        if not hashes:
            raise InputError(
                f"checksum.sri is {quoted(text)}; write it as FUNCTION-BASE64, "
                f"with one of {', '.join(functions)}"
            )
        return cls(hashes)

    def allows_any(self, checksums: Iterable[str]) -> bool:
        return not set(self.values).isdisjoint(checksums)


def _parse_value(
    word: str, functions: Mapping[str, HashFunction]
) -> tuple[HashFunction, bytes] | None:
    """None for another algorithm, which the standard says to pass over."""
    name, *rest = re.split(r"[-:]", word.partition("?")[0], maxsplit=1)
    function = functions.get(name.lower())
    if function is None:
        return None
    value, size = "".join(rest), len(function.empty_hash)
    if re.fullmatch(rf"[0-9a-fA-F]{{{2 * size}}}", value):  # As sha256sum prints it.
        return function, bytes.fromhex(value)
    try:
        raw = base64.b64decode(value.rstrip("=") + "=" * (-len(value.rstrip("=")) % 4), b"-_")
    except (binascii.Error, ValueError):
        raw = b""
    if len(raw) != size:
        raise InputError(f"checksum.sri has {quoted(word)}, which is not a {function.name} hash")
    return function, raw


class IntegrityCheck:
    """Hashes content with SHA-256, and with whatever else `expected` uses."""

    def __init__(self, expected: Integrity | None) -> None:
        self._expected = expected
        functions = [SHA256, *(function for function, _ in (expected.hashes if expected else ()))]
        self._hashers = {function: function.new() for function in functions}

    def update(self, chunk: bytes) -> None:
        for hasher in self._hashers.values():
            hasher.update(chunk)

    def finish(self, name: str) -> list[str]:
        """The content's checksums, SHA-256 first. Raises unless one is as expected."""
        actual = {f: format_checksum(f, hasher.digest()) for f, hasher in self._hashers.items()}
        if self._expected and not self._expected.allows_any(actual.values()):
            found = actual[self._expected.hashes[0][0]]
            raise ChecksumError(f"{name} has the checksum {found}, not {self._expected.values[0]}")
        return list(actual.values())
