"""The small files that stand in a repository for what Git LFS holds."""

import re

from cas.digest import SHA256, Digest
from cas.errors import InputError

POINTER_SIZES = range(100, 1024)

_POINTER = re.compile(
    rb"version https://(?:git-lfs|hawser)\.github\.com/spec/v1\r?\n"
    rb"oid sha256:([0-9a-f]{64})\r?\nsize (\d{1,19})\s*"
)


def pointed_at(content: bytes) -> Digest | None:
    match = _POINTER.fullmatch(content)
    try:
        return match and SHA256.parse(match[1].decode(), int(match[2]))
    except InputError:
        return None


def pointer_to(digest: Digest) -> bytes:
    """Returns the one form in which git-lfs writes it."""
    form = b"version https://git-lfs.github.com/spec/v1\noid sha256:%b\nsize %d\n"
    return form % (digest.hash.hex().encode(), digest.size)
