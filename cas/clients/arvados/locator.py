"""Locators: a block's MD5 and size, followed by hints such as a signature."""

import math
import os
import re
from collections.abc import Callable, Iterator

from cas.digest import MD5, Digest
from cas.errors import InputError
from cas.util.text import quoted

MAX_BLOCK_BYTES = 64 << 20
EMPTY_BLOCK = MD5.digest_of(b"")

# Hints are possessive, so that a long run of them cannot make the matcher backtrack.
# A group that repeats possessively must be atomic too. Before Python 3.11.5, as in Debian 12, its
# last, failed attempt would otherwise keep the text that it had passed over.
HINTS = rb"((?>\+[A-Z][-A-Za-z0-9@_]*+)*+)"
LOCATOR = rb"([0-9a-f]{32})\+([0-9]{1,20})" + HINTS

_LOCATOR = re.compile(LOCATOR)
_IN_MANIFEST = re.compile(rb" " + LOCATOR + rb"(?= )")
_EXPIRY = re.compile(r"\+[AR][^+@]+@([0-9a-f]{8})")
_SIGNATURE = re.compile(r"\+[AR][^+ ]*")


def parse_locator(text: bytes) -> tuple[Digest, str]:
    """The block's digest, and its hints as they were written."""
    match = _LOCATOR.fullmatch(text)
    if match is None:
        raise InputError(f"{shown(text)} is not a block locator")
    size = int(match[2])
    if size > MAX_BLOCK_BYTES:
        raise InputError(f"the block {shown(text)} is larger than 64 MiB")
    return Digest(MD5, bytes.fromhex(match[1].decode()), size), match[3].decode()


def format_locator(digest: Digest, hints: str = "") -> str:
    return f"{digest.hash.hex()}+{digest.size}{hints}"


def shown(token: bytes) -> str:
    """A token for a message, without any signature."""
    return quoted(unsigned(os.fsdecode(token)))


def unsigned(message: str) -> str:
    return _SIGNATURE.sub("", message)


def without_hints(manifest: bytes) -> bytes:
    return with_hints(manifest, lambda _: b"")


def with_hints(manifest: bytes, hints_for: Callable[[bytes], bytes]) -> bytes:
    """Replaces the hints of each locator by what `hints_for` gives for its hash."""
    return _IN_MANIFEST.sub(lambda m: b" %b+%b%b" % (m[1], m[2], hints_for(m[1])), manifest)


def locators_in(manifest: bytes) -> Iterator[tuple[Digest, str]]:
    """Each different locator, in the order of the text."""
    found = dict.fromkeys(match[0] for match in _IN_MANIFEST.finditer(manifest))
    return (parse_locator(locator[1:]) for locator in found)


def expiry(hints: str) -> float:
    """When the signature among `hints`, this cluster's or another's, runs out."""
    match = _EXPIRY.search(hints)
    return int(match[1], 16) if match else math.inf


def portable_data_hash(manifest: bytes) -> Digest:
    """A collection's name. The text is hashed as it stands, without being normalized."""
    return MD5.digest_of(without_hints(manifest))
