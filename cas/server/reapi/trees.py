"""Trees in the store: walking them, and finding every blob that they need."""

from collections.abc import Iterator

from google.protobuf.message import DecodeError

from cas.clients.reapi import wire
from cas.clients.reapi.directories import MAX_DIRECTORY_BYTES
from cas.clients.reapi.protos.storage_pb2 import Directory
from cas.clients.reapi.upload import batches
from cas.digest import Digest
from cas.errors import InputError, NotFoundError
from cas.server.reapi.errors import not_found
from cas.server.reapi.store import Store
from cas.util.text import quoted

_READ_BYTES = 2 << 20


def _parsed(digest: Digest, data: bytes) -> Directory:
    try:
        return Directory.FromString(data)
    except DecodeError:
        raise InputError(f"{digest} is not a Directory message") from None


def _checked(digest: Digest) -> Digest:
    if digest.size > MAX_DIRECTORY_BYTES:
        raise InputError(f"{digest} is too large for a Directory message")
    return digest


def load_directory(store: Store, digest: Digest) -> Directory:
    if (data := store.read_many([_checked(digest)])[0]) is None:
        raise not_found(digest)
    return _parsed(digest, data)


def walk(store: Store, root: Digest) -> Iterator[tuple[Digest, bytes | None, Directory]]:
    """Each directory once, level by level. A missing one has no bytes, and no entries."""
    level, seen = [_checked(root)], {root}
    while level:
        below = []
        for batch in batches(level, _READ_BYTES):
            for digest, data in zip(batch, store.read_many(batch), strict=True):
                message = _parsed(digest, data or b"")
                yield digest, data, message
                for node in message.directories:
                    if (child := wire.digest_of(node.digest, root.function)) not in seen:
                        seen.add(child)
                        below.append(_checked(child))
        level = below


def blobs_of(store: Store, root: Digest) -> list[Digest]:
    """The tree's directories and files, as far as the store can tell."""
    found: dict[Digest, None] = {}
    for digest, _, message in walk(store, root):
        found[digest] = None
        for node in message.files:
            found[wire.digest_of(node.digest, root.function)] = None
    return list(found)


def descend(store: Store, root: Digest, path: str) -> Digest:
    for name in path.encode().split(b"/"):
        if name not in (b"", b"."):
            nodes = load_directory(store, root).directories
            node = next((node for node in nodes if node.name == name), None)
            if node is None:
                raise NotFoundError(f"the source has no directory {quoted(path)}")
            root = wire.digest_of(node.digest, root.function)
    return root
