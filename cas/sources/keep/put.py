"""Stores a local tree in Keep: its blocks first, then the manifest that names them."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from pathlib import Path

import trio

from cas.clients.arvados.block_writer import BlockWriter, Redundancy
from cas.clients.arvados.connection import Connection
from cas.clients.arvados.identifiers import STORAGE_CLASS
from cas.clients.arvados.locator import format_locator, portable_data_hash
from cas.clients.arvados.normalize import normalized
from cas.clients.arvados.settings import load_settings
from cas.digest import MD5, Digest
from cas.errors import InputError
from cas.fetching.context import Progress
from cas.sources.keep.block_packing import Packing, read_block
from cas.sources.keep.journal import Journal
from cas.sources.keep.new_collection import NewCollection, checked_owner
from cas.tree import Extent
from cas.util.documents import suggestion
from cas.util.durable import write_whole
from cas.util.tasks import run_all
from cas.util.text import printable, quoted
from cas.util.threads import run_blocking

log = logging.getLogger(__name__)

_BLOCKS_AT_ONCE = 3  # Each is held in memory.
_USUAL_REPLICAS = 2


@dataclass(frozen=True)
class Upload:
    """What `keep put` was asked for."""

    path: Path
    journals: Path
    replicas: int | None = None
    name: str | None = None
    project: str | None = None
    manifest_file: Path | None = None  # Written in place of creating a collection.
    storage_classes: Sequence[str] = ()


async def put(upload: Upload, timeout: float, progress: Progress) -> str:
    """Returns the portable data hash."""
    async with trio.open_nursery() as nursery:
        connection = Connection(await run_blocking(load_settings), nursery, timeout)
        try:
            return await _put(upload, connection, progress)
        finally:
            nursery.cancel_scope.cancel()
            connection.close()


async def _put(upload: Upload, connection: Connection, progress: Progress) -> str:
    services, has_cluster = await connection.services(), bool(connection.settings.api_url)
    target = upload.manifest_file
    if not has_cluster and (upload.name or upload.project):
        raise InputError("--name and --project need a cluster; set ARVADOS_API_HOST")
    if not has_cluster and target is None:
        target = Path.cwd() / f"{upload.path.name or 'root'}.manifest"
    owner, title = "", upload.name or printable(upload.path.name) or "root"
    # Whatever can be wrong at the end should be found before hours of uploading.
    if target is None:
        owner = await checked_owner(connection.api, upload.project, title)
    else:
        target = await run_blocking(_checked_target, target, upload.path)
    replicas = upload.replicas or (
        await connection.api.default_replicas()
        if has_cluster
        else min(_USUAL_REPLICAS, len({service.url for service in services}))
    )
    urls, asked = sorted(service.url for service in services), upload.storage_classes
    key = repr((upload.path, urls, replicas, *asked))
    journal = await run_blocking(Journal, upload.journals / sha256(key.encode()).hexdigest())
    writer = BlockWriter(
        connection, Redundancy(replicas, await _storage_classes(upload, connection))
    )
    manifest = await _store_blocks(upload.path, writer, journal, progress)
    name = format_locator(await run_blocking(portable_data_hash, manifest))
    if target is None:
        new = NewCollection(connection.api, owner, title, manifest, name, upload.replicas, asked)
        await new.save(connection.timeout)
    else:
        await run_blocking(write_whole, target, manifest)
        log.info("wrote the manifest to %s", target)
    await run_blocking(journal.remove)
    return name


async def _store_blocks(
    path: Path, writer: BlockWriter, journal: Journal, progress: Progress
) -> bytes:
    packing = await run_blocking(Packing, path, abandon=True)
    digests: dict[int, Digest] = {}
    hints: dict[Digest, str] = {}
    journal_lock = trio.Lock()

    async def store(number: int) -> None:
        data = await run_blocking(read_block, packing.blocks[number])
        block = digests[number] = await run_blocking(MD5.digest_of, data)
        earlier = journal.hints.get(block)
        if block not in hints and earlier is not None and await writer.accepts(block, earlier):
            hints[block] = earlier
        if block in hints:
            advance(block.size)
            return
        hints[block] = await writer.store(block, data, advance)
        async with journal_lock:
            await run_blocking(journal.add, block, hints[block])

    with progress(str(path), packing.size) as advance:
        await run_all((partial(store, n) for n in range(len(packing.blocks))), _BLOCKS_AT_ONCE)

    def describe() -> bytes:
        directories = {
            names: {
                name: [Extent(digests[number], *span) for number, *span in places]
                for name, places in files.items()
            }
            for names, files in packing.directories.items()
        }
        return normalized(directories, hints)

    return await run_blocking(describe)


async def _storage_classes(upload: Upload, connection: Connection) -> Sequence[str]:
    known = await connection.api.storage_classes() if connection.settings.api_url else {}
    for name in upload.storage_classes:
        if known and name not in known:
            advice = suggestion(name, known)
            raise InputError(f"the cluster has no storage class {quoted(name)}; {advice}")
    defaults = (name for name, is_default in known.items() if is_default)
    return upload.storage_classes or sorted(filter(STORAGE_CLASS.fullmatch, defaults))


def _checked_target(target: Path, stored: Path) -> Path:
    """Not a device or a pipe, such as /dev/null, whose place a file would take."""
    real = Path(os.path.realpath(target))
    if (real.exists() and not real.is_file()) or not os.access(real.parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write the manifest to {target}; choose another with --manifest")
    if real.is_relative_to(os.path.realpath(stored)):
        raise InputError(f"{target} is inside what is stored; choose another with --manifest")
    return real
