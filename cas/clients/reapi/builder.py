"""Builds Directory messages from entries that arrive in any order."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from cas.clients.reapi import wire
from cas.clients.reapi.protos import storage_pb2
from cas.digest import Digest
from cas.tree import Symlink, representable


class FileDraft(NamedTuple):
    digest: Digest
    mode: int
    mtime_ns: int


DirectoryDraft: TypeAlias = dict[bytes, "FileDraft | Symlink | DirectoryDraft"]


def build(
    root: DirectoryDraft, store: Callable[[bytes], Digest], *, is_plain: bool = False
) -> Digest:
    """Pass each directory's message to `store`, children first; returns the root's digest.

    A plain tree has no times or modes, and so has the digest that other tools give it.
    """
    parents_first = [root]
    for draft in parents_first:  # No recursion, as a tree may be deeper than Python's stack.
        parents_first.extend(entry for entry in draft.values() if isinstance(entry, dict))
    digests: dict[int, Digest] = {}
    for draft in reversed(parents_first):
        digests[id(draft)] = store(
            _message(draft, digests, is_plain).SerializeToString(deterministic=True)
        )
    return digests[id(root)]


def _message(
    draft: DirectoryDraft, digests: dict[int, Digest], is_plain: bool
) -> storage_pb2.Directory:
    message = storage_pb2.Directory()
    for name in sorted(draft):
        entry = draft[name]
        if isinstance(entry, dict):
            message.directories.add(name=name, digest=wire.digest_message(digests[id(entry)]))
            continue
        if isinstance(entry, Symlink):
            properties = message.symlinks.add(name=name, target=entry.target).node_properties
        else:
            properties = message.files.add(
                name=name,
                digest=wire.digest_message(entry.digest),
                is_executable=bool(entry.mode & 0o100),
            ).node_properties
        if is_plain:
            continue
        if isinstance(entry, FileDraft):
            properties.unix_mode.value = entry.mode & 0o777
        properties.mtime.seconds, properties.mtime.nanos = divmod(
            representable(entry.mtime_ns), 10**9
        )
    return message
