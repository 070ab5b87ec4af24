"""Turns a ref into a commit, and brings that commit's trees into our clone."""

import logging
import re
from collections.abc import Callable, Sequence
from functools import partial
from hashlib import sha256
from typing import NamedTuple

from cas.errors import CorruptError, InputError
from cas.fetching.context import FetchContext
from cas.sources.git.clone import Clone, DamagedCloneError, object_check
from cas.sources.git.local import commit_named
from cas.sources.git.transport import (
    DumbServerError,
    NoSuchRefError,
    ObjectRefusedError,
    OtherHashError,
    Transport,
)
from cas.tree import representable
from cas.util.chunks import Content, chunks_of
from cas.util.text import quoted
from cas.util.threads import run_blocking

log = logging.getLogger(__name__)

COMMIT_ID = re.compile(r"[0-9a-fA-F]{40}|[0-9a-fA-F]{64}")
HAS_BLOBS = "has-blobs"

_SHORT_ID = re.compile(r"[0-9a-fA-F]{4,63}")
_ANCESTRY = re.compile(r"([~^]\d{0,9})+$")
_NOT_IN_A_REF = re.compile(r"^[-+/]|[\0- \x7f~^:?*\[\\]|\.\.|@\{|//|[/.]$|(^|/)\.|\.lock(/|$)")
_EVERY_REF = ("+refs/heads/*:refs/heads/*", "+refs/tags/*:refs/tags/*")

Progress = Callable[[int], object]


class Commit(NamedTuple):
    id: str
    tree: str
    time_ns: int


def check_ref(ref: str) -> None:
    if not ref or len(ref) > 1024 or _NOT_IN_A_REF.search(_ANCESTRY.sub("", ref) or "~"):
        raise InputError(f"{quoted(ref)} is not the name of a branch, tag or commit")


class Commits:
    """Fetches commits, with their trees, from one address into its clone."""

    def __init__(self, transport: Transport, clone: Clone, context: FetchContext) -> None:
        self._transport = transport
        self._clone = clone
        self._context = context

    async def fetch(self, ref: str, progress: Progress, *, with_blobs: bool = False) -> Commit:
        """One attempt."""
        async with self._clone.locked(progress):
            if with_blobs and not self._clone.has_mark(HAS_BLOBS):
                # A server takes whoever has a commit to have its blobs too.
                await run_blocking(partial(self._clone.create, self._clone.hash_name or "sha1"))
            try:
                return await self._fetch(ref, progress, with_blobs)
            except OtherHashError:
                other = "sha1" if self._clone.hash_name == "sha256" else "sha256"
                await run_blocking(partial(self._clone.create, other))
            except DamagedCloneError:
                await run_blocking(partial(self._clone.create, self._clone.hash_name or "sha1"))
            return await self._fetch(ref, progress, with_blobs)

    async def _fetch(self, ref: str, progress: Progress, with_blobs: bool) -> Commit:
        is_id = bool(COMMIT_ID.fullmatch(ref))
        if self._clone.hash_name is None:
            hash_name = "sha256" if is_id and len(ref) == 64 else "sha1"
            await run_blocking(partial(self._clone.create, hash_name))
        # The ref is what tells the server, next time, which objects it need not send.
        local = f"refs/fsmount/{sha256(ref.encode(errors='replace')).hexdigest()[:32]}"
        is_plain = not is_id and ref != "HEAD" and not ref.startswith("refs/")
        # As for `git clone --branch`. Left to itself, git would prefer a tag of the same name.
        for name in () if _ANCESTRY.search(ref) else [f"refs/heads/{ref}"] * is_plain + [ref]:
            try:
                await self._shallow([f"+{name}:{local}"], progress, with_blobs)
                return await self._read(self._clone, local, ref)
            except ObjectRefusedError:
                break
            except NoSuchRefError:
                if name == ref and not _SHORT_ID.fullmatch(ref):
                    raise self._unknown(ref) from None
        if not is_id and (path := self._transport.address.local_path):
            if (commit := await commit_named(path, ref)) is None:
                raise self._unknown(ref)
            return await self._fetch(commit, progress, with_blobs)
        if not is_id and not self._clone.has_mark(HAS_BLOBS):
            return await self._fetch(
                await self._find_in_history(ref, progress), progress, with_blobs
            )
        # It will not send a commit by its id, so it has to send everything that leads to it.
        options = ["--unshallow"] if (self._clone.path / "shallow").exists() else []
        await self._send(options, _EVERY_REF, progress, with_blobs)
        return await self._read(self._clone, ref, ref)

    async def _shallow(self, wanted: Sequence[str], progress: Progress, with_blobs: bool) -> None:
        try:
            await self._send(["--depth=1"], wanted, progress, with_blobs)
        except DumbServerError:
            await self._send([], wanted, progress, with_blobs=True)

    async def _send(
        self, options: list[str], wanted: Sequence[str], progress: Progress, with_blobs: bool
    ) -> None:
        was_whole = self._clone.has_mark(HAS_BLOBS)  # Then it stays so.
        options = [*options, "--no-filter" if with_blobs or was_whole else "--filter=blob:none"]
        was_filtered = await self._transport.fetch(self._clone.path, options, wanted, progress)
        if with_blobs or was_whole or not was_filtered:
            self._clone.mark(HAS_BLOBS)
            log.info(
                "%s does not offer partial clone, so all the files were fetched at once",
                self._transport.name,
            )

    async def _find_in_history(self, ref: str, progress: Progress) -> str:
        """A server knows neither short ids nor `main~2`, so fetch the bare commits and look."""
        with self._context.cache.folders.scratch() as folder:
            history = Clone(folder / "history.git")
            await run_blocking(partial(history.create, self._clone.hash_name or "sha1"))
            wanted = [*_EVERY_REF, *(["+HEAD:refs/heads/unused"] if ref.startswith("HEAD") else [])]
            await self._transport.fetch(history.path, ["--filter=tree:0"], wanted, progress)
            return (await self._read(history, ref, ref)).id

    async def _read(self, clone: Clone, name: str, ref: str) -> Commit:
        found: list[Commit] = []

        def take(object_id: bytes, kind: bytes, size: int, content: Content) -> None:
            check = object_check(kind, bytes.fromhex(object_id.decode()), size)
            try:
                text = b"".join(check.verified(chunks_of(content), clone.path))
            except CorruptError:
                raise DamagedCloneError from None
            header = text.partition(b"\n\n")[0]
            tree = re.match(rb"tree ([0-9a-f]+)\n", header)
            committed = re.search(rb"(?m)^committer .*> (-?\d{1,20}) ", header)
            time_ns = representable(int(committed[1]) * 10**9) if committed else 0
            found.extend([Commit(object_id.decode(), tree[1].decode(), time_ns)] if tree else [])

        await clone.read([name.encode(errors="surrogateescape") + b"^{commit}"], take)
        if not found:
            raise self._unknown(ref)
        return found[0]

    def _unknown(self, ref: str) -> NoSuchRefError:
        if ref == "HEAD":
            return NoSuchRefError(
                f"{self._transport.name} is empty or has no default branch; name one with --ref"
            )
        return NoSuchRefError(f"{self._transport.name} has no branch, tag or commit {quoted(ref)}")
