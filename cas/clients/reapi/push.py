"""Pushes a local file or directory to a Remote Asset server."""

import logging
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

import trio

from cas.clients.reapi import wire
from cas.clients.reapi.builder import DirectoryDraft, FileDraft, build
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.protos.asset_pb2 import (
    FetchRequest,
    FetchResponse,
    PushRequest,
    PushResponse,
    Qualifier,
)
from cas.clients.reapi.protos.storage_pb2 import CacheCapabilities
from cas.clients.reapi.qualifiers import Asset, is_credential
from cas.clients.reapi.remote import Remote
from cas.clients.reapi.status import AlreadyThereError
from cas.clients.reapi.storage import Storage, get_capabilities
from cas.clients.reapi.upload import ReadFrom, Uploader
from cas.digest import SHA256, Digest, HashFunction
from cas.errors import CasError, DeniedError, InputError, UnsupportedError
from cas.fetching.context import Progress, Statistics
from cas.tree import MAX_DEPTH, Symlink
from cas.util.chunks import CHUNK_BYTES, file_chunks, opened_in_generator
from cas.util.deep_paths import call_at, names_in
from cas.util.text import without_user
from cas.util.threads import run_blocking

log = logging.getLogger(__name__)

LATEST_TIME = 253_402_300_799  # The end of 9999, where the API's times end.


class Pushed(NamedTuple):
    """What a push stored, and how much of it had to be sent."""

    digest: Digest
    blobs: int
    uploaded: list[Digest]


def read_bytes(data: bytes, offset: int) -> Iterator[bytes]:
    return (data[start : start + CHUNK_BYTES] for start in range(offset, len(data), CHUNK_BYTES))


def read_file(path: bytes, status: os.stat_result, offset: int) -> Iterator[bytes]:
    """Of the file as it was when `status` was taken."""
    with opened_in_generator(path) as descriptor:
        for chunk in file_chunks(descriptor, offset, status.st_size):
            yield chunk
            offset += len(chunk)
        now = os.fstat(descriptor)
    if (now.st_size, now.st_mtime_ns) != (offset, status.st_mtime_ns):
        raise InputError(f"{os.fsdecode(path)} changed while it was being pushed; try again")


class _Scan:
    """Hashes what is at a path, and remembers where each blob is. Blocks."""

    def __init__(self, function: HashFunction, advance: Callable[[int], None]) -> None:
        self._function = function
        self._advance = advance
        self.blobs: dict[Digest, ReadFrom] = {}

    def file(self, path: bytes, status: os.stat_result) -> Digest:
        hasher, read = self._function.new(), partial(read_file, path, status)
        for chunk in read(0):
            hasher.update(chunk)
            self._advance(len(chunk))
        digest = Digest(self._function, hasher.digest(), status.st_size)
        self.blobs[digest] = read
        return digest

    def directory(self, top: bytes, is_plain: bool) -> Digest:
        root: DirectoryDraft = {}
        pending = [(top, root, 0)]
        while pending:
            path, draft, depth = pending.pop()
            if depth > MAX_DEPTH:
                raise InputError(
                    f"{os.fsdecode(top)} is nested deeper than {MAX_DEPTH} directories"
                )
            trio.from_thread.check_cancelled()
            for name in names_in(path):
                child = os.path.join(path, name)
                status = call_at(os.lstat, child)
                if stat.S_ISDIR(status.st_mode):
                    below: DirectoryDraft = {}
                    draft[name] = below
                    pending.append((child, below, depth + 1))
                elif stat.S_ISLNK(status.st_mode):
                    draft[name] = Symlink(call_at(os.readlink, child), status.st_mtime_ns)
                elif stat.S_ISREG(status.st_mode):
                    draft[name] = FileDraft(
                        self.file(child, status), status.st_mode, status.st_mtime_ns
                    )
                else:
                    log.warning("leaving out the special file %s", os.fsdecode(child))
        return build(root, self._keep, is_plain=is_plain)

    def _keep(self, message: bytes) -> Digest:
        digest = self._function.digest_of(message)
        self.blobs[digest] = partial(read_bytes, message)
        return digest


def _best_function(offered: CacheCapabilities) -> HashFunction:
    return next(iter(wire.known_functions(offered.digest_functions)), SHA256)


async def push(
    path: Path,
    asset: Asset,
    remote: Remote,
    *,
    function: HashFunction | None,
    expire_after: float | None,
    is_plain: bool,
    timeout: float,
    progress: Progress,
) -> Pushed:
    status = await run_blocking(path.stat)
    is_directory = stat.S_ISDIR(status.st_mode)
    if not is_directory and not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is neither a directory nor a regular file")
    with ExitStack() as channels:

        async def connect(to: Remote) -> Channel:
            return channels.enter_context(closing(await run_blocking(Channel, to, timeout)))

        channel = await connect(remote)
        assets = await connect(remote.asset_service) if remote.assets else channel
        offered = await get_capabilities(channel)
        with progress(f"hashing {path.name}", None if is_directory else status.st_size) as advance:
            scan, name = _Scan(function or _best_function(offered), advance), os.fsencode(path)
            digest = await run_blocking(
                lambda: scan.directory(name, is_plain) if is_directory else scan.file(name, status),
                abandon=True,
            )
        uploader = Uploader(channel, offered)
        missing = await uploader.missing(list(scan.blobs))
        with progress(f"uploading {path.name}", sum(each.size for each in missing)) as advance:
            had = await uploader.upload({each: scan.blobs[each] for each in missing}, advance)
        uploaded = [each for each in missing if each not in had]
        await _check_kept(channel, uploader, uploaded)
        expire_at = None if expire_after is None else min(time.time() + expire_after, LATEST_TIME)
        request = _request(asset, assets.instance, digest, expire_at)
        try:
            await _name(assets, request, "Directory" if is_directory else "Blob")
        except UnsupportedError:
            raise UnsupportedError(
                f"{assets.name} has no Push service, so the content is stored without the name, "
                f"as cas:{digest.hash.hex()}/{digest.size}; "
                "if that service is at another address, give --asset-remote"
            ) from None
    return Pushed(digest, len(scan.blobs), uploaded)


async def _check_kept(channel: Channel, uploader: Uploader, uploaded: list[Digest]) -> None:
    """BuildBuddy tells the holder of a read-only key that each upload has succeeded."""
    if not uploaded or len(await uploader.missing(uploaded)) < len(uploaded):
        return
    # A read has the last word, as a server's list of what it has may lag behind.
    storage = Storage(channel, Statistics())
    if not await channel.retrying(lambda _: storage.has(uploaded[0])):
        raise DeniedError(
            f"{channel.name} accepted the upload but kept none of it; "
            "the credentials may be read-only"
        )


async def _name(channel: Channel, request: PushRequest, kind: str) -> None:
    try:
        await channel.persist(f"{wire.PUSH}Push{kind}", request, PushResponse)
    except AlreadyThereError as error:  # That is success only if the name is for this content.
        question = FetchRequest(
            instance_name=request.instance_name,
            uris=request.uris,
            qualifiers=request.qualifiers,
            digest_function=request.digest_function,
        )
        reply = await channel.persist(f"{wire.FETCH}Fetch{kind}", question, FetchResponse)
        if reply.digest != request.digest:
            raise CasError(f"{error}; the name stands for other content") from None


def _request(asset: Asset, instance: str, digest: Digest, expire_at: float | None) -> PushRequest:
    request = PushRequest(
        instance_name=instance,
        uris=map(without_user, asset.uris),
        qualifiers=[
            Qualifier(name=name, value=value)
            for name, value in sorted(asset.qualifiers.items())
            if not is_credential(name)  # The server might store them.
        ],
        digest=wire.digest_message(digest),
        digest_function=wire.function_name(digest.function),
    )
    if expire_at is not None:
        request.expire_at.FromMilliseconds(int(expire_at * 1000))
    return request
