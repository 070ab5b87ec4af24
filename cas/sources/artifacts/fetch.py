"""Downloads a lock, into the layout that `ffx pdk fetch` makes."""

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from cas.clients.http.files import FileReader
from cas.errors import InputError, concerning
from cas.fetching.context import FetchContext
from cas.sources.artifacts.blobs import REQUESTS_AT_ONCE, blobs_of_package, store_blobs
from cas.sources.artifacts.lock import Locked
from cas.sources.artifacts.package import MAX_META_FAR_BYTES
from cas.sources.artifacts.paths import check_paths
from cas.sources.artifacts.staging import has_blob, write_blob
from cas.sources.artifacts.stores import BLOBS
from cas.util.chunks import counted
from cas.util.deep_paths import call_at, paths_below
from cas.util.locks import locked_async
from cas.util.tasks import run_all
from cas.util.text import quoted
from cas.util.threads import run_blocking

_NAMES = "artifact_stores"


async def fetch(artifacts: Sequence[Locked], output: Path, context: FetchContext) -> None:
    """Names change only once every blob is there."""
    paths = [f"{each.store}/{each.name.removesuffix('/0')}".encode() for each in artifacts]
    check_paths(paths, "without the '/0' of their names")
    folder = output / BLOBS
    await run_blocking(partial(folder.mkdir, parents=True, exist_ok=True))
    async with locked_async(folder / ".fetch.lock", file_mode=0o666):
        with context.progress("fetching", None) as advance:
            await _Download(folder, advance, context).run(artifacts)
        links = {path: each.merkle for path, each in zip(paths, artifacts, strict=True)}
        await run_blocking(_link, links, folder, os.fsencode(output / _NAMES))


class _Download:
    """Fills a folder with the blobs that it lacks, each fetched once."""

    def __init__(self, folder: Path, advance: Callable[[int], None], context: FetchContext) -> None:
        self._folder = folder
        self._advance = advance
        self._context = context
        self._present: set[str] = set()
        self._wanted: dict[str, Locked] = {}

    async def run(self, artifacts: Sequence[Locked]) -> None:
        await run_all((partial(self._list, each) for each in artifacts), REQUESTS_AT_ONCE)
        jobs = (partial(self._get, artifact, root) for root, artifact in self._wanted.items())
        await run_all(jobs, REQUESTS_AT_ONCE)

    async def _list(self, artifact: Locked) -> None:
        async def read(root: str) -> bytes:
            await self._get(artifact, root)
            return await FileReader(self._context).read(self._folder / root, MAX_META_FAR_BYTES)

        roots = [artifact.merkle]
        if artifact.is_package:  # The lock's own list may be empty, or lack subpackages.
            roots = await blobs_of_package(artifact.merkle, read)
        self._wanted.update(dict.fromkeys(roots, artifact))

    async def _get(self, artifact: Locked, root: str) -> None:
        def write(chunks: Iterator[bytes]) -> None:
            write_blob(self._folder, root, counted(chunks, self._advance))

        if root in self._present:
            return
        if not await run_blocking(has_blob, self._folder, root, abandon=True):
            with concerning(f"{quoted(artifact.path)}: blob {root}"):
                await store_blobs(artifact.folders, self._context).consume(root, write)
        self._present.add(root)


def _link(links: dict[bytes, str], blobs: Path, top: bytes) -> None:
    """`links` has merkle roots by their paths below `top`."""
    _remove_others({top + b"/" + name for name in links}, blobs, top)
    for name, root in links.items():
        path = top
        for part in name.split(b"/"):
            with suppress(FileExistsError):
                call_at(os.mkdir, path)
            path += b"/" + part
        if call_at(os.path.isdir, path):
            raise InputError(f"{os.fsdecode(path)} is in the way; remove it")
        draft = blobs / ".link"
        draft.unlink(missing_ok=True)
        os.link(blobs / root, draft)
        call_at(partial(os.replace, draft), path)
        draft.unlink(missing_ok=True)  # Renaming does nothing if both are one file already.


def _remove_others(wanted: Collection[bytes], blobs: Path, top: bytes) -> None:
    """Names from an earlier lock. They are links to blobs, so nothing is lost."""
    inodes = {path.lstat().st_ino for path in blobs.iterdir()}
    for path, is_directory in reversed([(top, True), *paths_below(top)]):
        if is_directory:
            with suppress(OSError):
                call_at(os.rmdir, path)
        elif path not in wanted and call_at(os.lstat, path).st_ino in inodes:
            call_at(os.unlink, path)
