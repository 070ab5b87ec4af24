"""Builds Directory messages from entries that arrive in any order."""

from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from cas.clients.reapi import wire
from cas.clients.reapi.directories import HOLES, SUBDIRECTORIES, DirectoryAttributes
from cas.clients.reapi.protos import storage_pb2
from cas.digest import Digest
from cas.tree import Symlink, representable

Leaf = TypeVar("Leaf")


class FileDraft(NamedTuple):
    digest: Digest
    mode: int
    mtime_ns: int
    hole_bytes: int = 0


class Folder(dict[bytes, "Leaf | Symlink | Folder[Leaf]"], Generic[Leaf]):
    """A directory's entries, with its mode and time."""

    attributes = DirectoryAttributes()


DirectoryDraft: TypeAlias = dict[bytes, "FileDraft | Symlink | DirectoryDraft"]
_Draft: TypeAlias = Mapping[bytes, "FileDraft | Symlink | _Draft"]


def build(
    root: _Draft, store: Callable[[bytes], Digest], *, is_plain: bool = False, holes: bool = True
) -> Digest:
    """Pass each directory's message to `store`, children first; returns the root's digest.

    A plain tree has no times or modes, and so has the digest that other tools give it. Without
    `holes`, it does not say which files are sparse, and has the digest that 0.2.0 gave it.
    """
    parents_first = [root]
    for draft in parents_first:  # No recursion, as a tree may be deeper than Python's stack.
        parents_first.extend(entry for entry in draft.values() if isinstance(entry, dict))
    digests: dict[int, Digest] = {}
    for draft in reversed(parents_first):
        digests[id(draft)] = store(
            _message(draft, digests, is_plain, holes).SerializeToString(deterministic=True)
        )
    return digests[id(root)]


def _message(
    draft: _Draft, digests: dict[int, Digest], is_plain: bool, holes: bool
) -> storage_pb2.Directory:
    message, below = storage_pb2.Directory(), []
    for name in sorted(draft):
        entry = draft[name]
        if isinstance(entry, FileDraft):
            node = message.files.add(
                name=name,
                digest=wire.digest_message(entry.digest),
                is_executable=bool(entry.mode & 0o100),
            )
            if not is_plain:
                _describe(node.node_properties, entry.mode, entry.mtime_ns)
                if entry.hole_bytes and holes:
                    node.node_properties.properties.add(name=HOLES, value=b"%d" % entry.hole_bytes)
        elif isinstance(entry, Symlink):
            link = message.symlinks.add(name=name, target=entry.target)
            if not is_plain:
                _describe(link.node_properties, None, entry.mtime_ns)
        else:
            message.directories.add(name=name, digest=wire.digest_message(digests[id(entry)]))
            below.append(_attributes(entry))
    if not is_plain and (own := _attributes(draft)) != Folder.attributes:
        _describe(message.node_properties, *own)
    if not is_plain and any(each != Folder.attributes for each in below):
        value = b" ".join(b"%o:%d" % each for each in below)
        message.node_properties.properties.add(name=SUBDIRECTORIES, value=value)
    return message


def _attributes(draft: _Draft) -> DirectoryAttributes:
    return draft.attributes if isinstance(draft, Folder) else Folder.attributes


def _describe(properties: storage_pb2.NodeProperties, mode: int | None, mtime_ns: int) -> None:
    if mode is not None:
        properties.unix_mode.value = mode & 0o777
    properties.mtime.seconds, properties.mtime.nanos = divmod(representable(mtime_ns), 10**9)
