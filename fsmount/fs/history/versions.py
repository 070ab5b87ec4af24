"""Reading versions of directories, which may be old and no longer to be had."""

from collections.abc import AsyncIterator
from contextlib import suppress

import trio
from xxhash import xxh3_64_intdigest

from cas.tree import Entry, Listing
from fsmount.view.listings import Listings, directory_of
from fsmount.view.marks import Mark, Record
from fsmount.view.nodes import Node

MAX_ENTRIES = 200_000  # A larger directory is dated as a whole.
OLD_TREE_SECONDS = 2.0

_ENTRIES_PER_TURN = 500


async def old_listing(listings: Listings, version: Node) -> Listing | None:
    # Whatever goes wrong in a revision that is no longer shown must not fail the one that is.
    with trio.move_on_after(OLD_TREE_SECONDS), suppress(Exception):
        listing = await listings.of(version, directory_of(version))
        return listing if len(listing) <= MAX_ENTRIES else None
    return None


async def entries_of(version: Node, listing: Listing) -> AsyncIterator[tuple[bytes, int, Entry]]:
    """Each with its name and the hash of its path."""
    for count, (name, entry) in enumerate(listing):
        if count % _ENTRIES_PER_TURN == 0:
            await trio.lowlevel.checkpoint()
        yield name, xxh3_64_intdigest(name, version.path_hash), entry


def record_of(version: Node) -> Record:
    return version.record or Record(version.own_mark())


async def marks_of(version: Node, listing: Listing) -> dict[int, Mark]:
    mark_of = record_of(version).mark_of
    return {path: mark_of(path, entry) async for _, path, entry in entries_of(version, listing)}
