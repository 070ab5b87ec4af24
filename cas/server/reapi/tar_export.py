"""From a tree in the store to a tar file, whose bytes depend on nothing but the tree."""

import tarfile
from collections.abc import Iterator
from functools import partial

import trio

from cas.clients.reapi import wire
from cas.clients.reapi.directories import subdirectory_attributes
from cas.clients.reapi.protos.storage_pb2 import NodeProperties
from cas.clients.reapi.upload import batches
from cas.digest import Digest
from cas.errors import InputError
from cas.server.reapi.errors import not_found
from cas.server.reapi.store import BlobWriter, Store
from cas.server.reapi.tree_import import MAX_ENTRIES
from cas.server.reapi.trees import load_directory
from cas.tree import DEFAULT_MTIME_NS, MAX_DEPTH, check_name
from cas.util.chunks import CHUNK_BYTES


def pack(store: Store, root: Digest) -> Digest:
    """For a worker thread of trio's."""

    def chunks() -> Iterator[bytes]:
        for chunk in _tar(store, root):
            trio.from_thread.check_cancelled()
            yield chunk

    return BlobWriter(store, root.function).add(chunks())


def _tar(store: Store, root: Digest) -> Iterator[bytes]:
    pending, count = [(b"", root)], 0
    while pending:
        prefix, digest = pending.pop()
        message = load_directory(store, digest)
        count += len(message.files) + len(message.symlinks) + len(message.directories)
        if count > MAX_ENTRIES or prefix.count(b"/") > MAX_DEPTH:
            raise InputError(f"the tree is past {MAX_ENTRIES:,} entries or {MAX_DEPTH} levels")
        header = partial(_header, prefix)
        digests = [wire.digest_of(node.digest, root.function) for node in message.files]
        for node, chunks in zip(message.files, _contents(store, digests), strict=True):
            mode, size = 0o755 if node.is_executable else 0o644, node.digest.size_bytes
            yield header(node.name, tarfile.REGTYPE, mode, node.node_properties, size)
            yield from chunks
            yield bytes(-size % tarfile.BLOCKSIZE)
        for link in message.symlinks:
            yield header(link.name, tarfile.SYMTYPE, 0o777, link.node_properties, 0, link.target)
        for child, stated in zip(
            message.directories, subdirectory_attributes(message), strict=True
        ):
            properties = NodeProperties(mtime={"seconds": stated.mtime_ns // 10**9})
            yield header(child.name, tarfile.DIRTYPE, stated.mode, properties)
        for child in reversed(message.directories):
            pending.append(
                (prefix + child.name + b"/", wire.digest_of(child.digest, root.function))
            )
    yield bytes(2 * tarfile.BLOCKSIZE)


def _contents(store: Store, digests: list[Digest]) -> Iterator[Iterator[bytes]]:
    for batch in batches(digests, CHUNK_BYTES):
        if len(batch) == 1:
            yield store.read(batch[0])
            continue
        for digest, data in zip(batch, store.read_many(batch), strict=True):
            if data is None:
                raise not_found(digest)
            yield iter([data])


def _header(
    prefix: bytes,
    name: bytes,
    kind: bytes,
    mode: int,
    properties: NodeProperties,
    size: int = 0,
    target: bytes = b"",
) -> bytes:
    check_name(name)
    info = tarfile.TarInfo((prefix + name).decode(errors="surrogateescape"))
    info.type, info.size, info.linkname = kind, size, target.decode(errors="surrogateescape")
    info.mode = properties.unix_mode.value & 0o777 if properties.HasField("unix_mode") else mode
    has_time = properties.HasField("mtime")
    info.mtime = properties.mtime.seconds if has_time else DEFAULT_MTIME_NS // 10**9
    return info.tobuf(tarfile.GNU_FORMAT, "utf-8", "surrogateescape")
