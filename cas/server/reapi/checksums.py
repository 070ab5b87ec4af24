"""Finds what a Fetch asks for by its checksum alone, among the blobs that the store has."""

from cas.clients.reapi.qualifiers import CANONICAL_ID, CHECKSUM
from cas.digest import Digest
from cas.fetching.integrity import Integrity, format_checksum
from cas.server.reapi.query import Query
from cas.server.reapi.store import BlobWriter, Store


def blob_with_checksum(store: Store, query: Query) -> tuple[Digest, str] | None:
    """Returns it in the query's digest function, with the checksum that it has. Blocks.

    Bazel gives a canonical ID so that a new URL with the old checksum fails, and not to get the
    old content.
    """
    integrity = Integrity.parse(query.qualifiers.get(CHECKSUM))
    if integrity is None or query.qualifiers.get(CANONICAL_ID):
        return None
    for function, raw_hash in integrity.hashes:
        found = function.digest_of(b"")
        if raw_hash != found.hash:
            if (size := store.size_of(function, raw_hash)) is None:
                continue
            found = Digest(function, raw_hash, size)
        if store.missing([found]):
            continue
        if function is not query.function:
            found = BlobWriter(store, query.function).add(store.read(found))
        return found, format_checksum(function, raw_hash)
    return None
