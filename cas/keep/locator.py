"""Locators: a block's MD5 and size, followed by hints such as a signature."""

import re

from cas.digest import MD5, Digest
from cas.errors import InputError
from cas.text import quoted

MAX_BLOCK_BYTES = 64 << 20

# Hints are possessive, so that a long run of them cannot make the matcher backtrack.
LOCATOR = rb"([0-9a-f]{32})\+([0-9]{1,20})((?:\+[A-Z][-A-Za-z0-9@_]*+)*+)"

_LOCATOR = re.compile(LOCATOR)
_IN_MANIFEST = re.compile(rb" " + LOCATOR + rb"(?= )")
_SIGNATURE = re.compile(rb"\+[AR][^+ ]*")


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
    return quoted(_SIGNATURE.sub(b"", token))


def without_hints(manifest: bytes) -> bytes:
    return _IN_MANIFEST.sub(rb" \1+\2", manifest)


def portable_data_hash(manifest: bytes) -> Digest:
    """A collection's name. The text is hashed as it stands, without being normalized."""
    return MD5.digest_of(without_hints(manifest))
