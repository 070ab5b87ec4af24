"""Digests as extended attributes, which spare build tools from reading files."""

from collections.abc import Iterable

import trio

from cas.cache.blocks import BLOCK_BYTES
from cas.digest import FUNCTIONS, SHA256, Digest
from cas.fetching.aliases import alias_record, known_digest
from cas.fetching.context import FetchContext
from cas.fetching.reading import CachedBlocks
from cas.tree import Deferred, File
from fsmount.view.nodes import Node

_RAW, _HEX = b"user.checksum.%b", b"user.%b"
_NAMES = {form % name.encode() for form in (_RAW, _HEX) for name in FUNCTIONS}


def is_digest_attribute(name: bytes) -> bool:
    return name in _NAMES


class DigestAttributes:
    """They are never worth a fetch."""

    def __init__(self, context: FetchContext) -> None:
        self._cache = context.cache
        self._blocks = CachedBlocks(context)

    def _known(self, node: Node) -> dict[bytes, bytes]:
        file = node.peek()
        if isinstance(file, Deferred) and file.size == 0:  # Which the kernel never reads.
            return _attributes([SHA256.digest_of(b"")])
        if not isinstance(file, File):
            return {}
        own = file.content if isinstance(file.content, Digest) else None
        is_sha256 = own is not None and own.function is SHA256
        computed = None if is_sha256 else known_digest(self._cache, _name(file))
        return _attributes(filter(None, (own, computed)))

    async def get(self, node: Node, name: bytes) -> bytes | None:
        """SHA-256 is computed, and remembered, for another source's file that is all cached."""
        if not name.startswith(b"user."):
            return None
        value = self._known(node).get(name)
        is_computable = value is None and name in (_RAW % b"sha256", _HEX % b"sha256")
        if is_computable and isinstance(file := node.shown, File):
            digest = await self._compute(file)
            self._cache.put_nowait([alias_record(_name(file), digest)] if digest else [])
            return self._known(node).get(name)
        return value

    async def _compute(self, file: File) -> Digest | None:
        hasher = SHA256.new()
        for start in range(0, file.size, BLOCK_BYTES):
            await trio.lowlevel.checkpoint()
            for extent in file.extents(start, start + BLOCK_BYTES):
                if (data := self._blocks.peek(*extent)) is None:
                    return None
                hasher.update(data)
        return Digest(SHA256, hasher.digest(), file.size)


def _attributes(digests: Iterable[Digest]) -> dict[bytes, bytes]:
    attributes: dict[bytes, bytes] = {}
    for digest in digests:
        function = digest.function.name.encode()
        attributes |= {_RAW % function: digest.hash, _HEX % function: digest.hash.hex().encode()}
    return attributes


def _name(file: File) -> bytes:
    return b"content:" + SHA256.digest_of(file.content.key).hash
