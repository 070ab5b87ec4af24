"""Turns a name into a commit, and brings that commit's trees into our clone."""

import logging
import re
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from hashlib import sha256
from typing import NamedTuple

from cas.errors import CorruptError, NoSuchRefError
from cas.fetching.context import FetchContext
from cas.sources.git import local, packs
from cas.sources.git.bare import BareRepository, DamagedRepositoryError, object_check
from cas.sources.git.commit_name import CommitName
from cas.sources.git.failures import (
    NoShallowError,
    ObjectRefusedError,
    OtherHashError,
    UnservedError,
)
from cas.sources.git.packets import Progress
from cas.sources.git.steps import Step, fetch_lazily
from cas.sources.git.transport import Transport
from cas.tree import representable
from cas.util.chunks import Content, chunks_of
from cas.util.text import quoted
from cas.util.threads import run_blocking, run_to_end

log = logging.getLogger(__name__)

HAS_BLOBS, HAS_SOME_BLOBS = "has-blobs", "has-some-blobs"

# Under names that cannot be taken for an id.
_USUAL_REFS = ("+refs/heads/*:refs/remote/heads/*", "+refs/tags/*:refs/remote/tags/*")
_EVERY_REF = ("+refs/*:refs/remote/*",)  # With those of pull requests, which can be many.
_MAX_DEPTH = (1 << 31) - 1  # To git, the whole history.
_NO_TAGS = "--no-tags"


class Commit(NamedTuple):
    id: str
    tree: str
    time_ns: int


class Found(NamedTuple):
    """A commit, and the id, full or short, from which a name's steps led to it."""

    commit: Commit
    start: str


class _Request(NamedTuple):
    """What stays the same through the fetches for one name."""

    name: CommitName
    progress: Progress
    with_blobs: bool = False
    known: Found | None = None


class Commits:
    """Fetches commits, with their trees, from one address into its clone."""

    def __init__(
        self, transport: Transport, open_clone: Callable[[], BareRepository], context: FetchContext
    ) -> None:
        self._transport = transport
        self._open_clone = open_clone
        self._context = context

    @cached_property
    def clone(self) -> BareRepository:
        """The repository that is fetched into. It takes no room until it is needed."""
        return self._open_clone()

    async def find(self, name: CommitName, progress: Progress, known: Found | None) -> Found:
        """One attempt. `known` is what it found last time, which may spare fetching the history."""
        return await self._attempt(_Request(name, progress, known=known))

    async def fetch(self, commit: str, progress: Progress) -> None:
        """One attempt."""
        await self._attempt(_Request(CommitName.parse(commit), progress))

    async def fetch_whole(self, commit: str, progress: Progress) -> None:
        """One attempt to bring all the blobs of a commit, unless that has been done."""
        clone, mark = self.clone, f"whole-{commit}"
        async with clone.locked(progress):
            if clone.hash_name and clone.has_mark(mark):
                return
            # In an empty repository, as a server takes whoever has a commit to have its blobs too.
            draft = BareRepository(clone.path / "whole.git")
            hash_name = "sha256" if commit[40:] else "sha1"
            for each in [draft] if clone.hash_name else [clone, draft]:
                await run_blocking(each.create, hash_name)
            request = _Request(CommitName.parse(commit), progress, with_blobs=True)
            try:
                with suppress(
                    NoSuchRefError
                ):  # What came in the search for it need not come again.
                    fresh = Commits(self._transport, lambda: draft, self._context)
                    await fresh._fetch_id(commit, request)
                await run_blocking(clone.absorb, draft)
            finally:
                await run_to_end(partial(shutil.rmtree, draft.path, ignore_errors=True))
            clone.mark(HAS_BLOBS)
            clone.mark(mark)

    async def _attempt(self, request: _Request) -> Found:
        clone, name = self.clone, request.name
        if not clone.has_mark(HAS_BLOBS) and not self._transport.is_for_clone:
            self._transport.warm()
        async with clone.locked(request.progress):
            hash_name = clone.hash_name or ("sha256" if name.is_id and name.base[40:] else "sha1")
            if not clone.hash_name:
                await run_blocking(clone.create, hash_name)
            else:
                await packs.merge_if_many(clone)
            try:
                return await self._find(request)
            except OtherHashError:
                hash_name = "sha1" if hash_name == "sha256" else "sha256"
            except (
                DamagedRepositoryError,
                NoShallowError,
            ):  # Such a server takes no shallow client.
                pass
            await run_blocking(clone.create, hash_name)
            return await self._find(request)

    async def _find(self, request: _Request) -> Found:
        name, known, path = request.name, request.known, self._transport.address.local_path
        if name.is_id and name.generations == 0:
            await self._fetch_id(name.base, request)
            return Found(await self._read(name.text, name), name.base)
        if path:
            is_plain = not name.mark and not name.steps
            if is_plain and (ref := await self._fetch_ref(name.refs, request)):
                return Found(await self._read(_our_name(ref), name), "")
            if (commit := await local.commit_named(path, name)) is None:
                raise self._unknown(name)
            return Found(await self._fetch_id(commit, request), "")
        if name.is_id:
            start, wanted = name.base, [name.base]
        elif ref := await self._fetch_ref(name.refs + name.tracked_refs, request):
            ours = _our_name(ref)
            if name.generations == 0:
                return Found(await self._read(ours + name.steps, name), "")
            start, wanted = (await self._read(ours, name)).id, [ref]
        elif name.short_id or not name.base:
            start, wanted = name.short_id or "", []
        else:
            raise self._unknown(name)
        if known and start and known.start == start:
            return known
        commit = await self._search_history(start, wanted, request)
        return Found(await self._fetch_id(commit, request), start)

    async def _fetch_ref(self, refs: Sequence[str], request: _Request) -> str | None:
        """Returns the first of them that there is."""
        for ref in refs:
            try:
                await self._shallow(ref, request)
            except (NoSuchRefError, ObjectRefusedError):
                continue
            return ref
        return None

    async def _fetch_id(self, commit: str, request: _Request) -> Commit:
        try:
            await self._shallow(commit, request)
        except NoSuchRefError:
            raise self._unknown(request.name) from None
        except (ObjectRefusedError, UnservedError):
            # It will not send a commit by its id, so it has to send everything that leads to it.
            for refs in (_USUAL_REFS, _EVERY_REF):
                await self._send(None, refs, request, _unshallow(self.clone))
                if await local.commit_in(self.clone.run, commit):
                    break
        return await self._read(commit, request.name)

    async def _shallow(self, ref: str, request: _Request) -> None:
        await self._send(1, [f"+{ref}:{_our_name(ref)}"], request)

    async def _send(
        self,
        depth: int | None,
        wanted: Sequence[str],
        request: _Request,
        options: Sequence[str] = (),
    ) -> None:
        was_whole = self.clone.has_mark(HAS_BLOBS)  # Then it stays so.
        step = Step(depth, None if request.with_blobs or was_whole else "blob:none")
        was_filtered = await fetch_lazily(
            self._transport, self.clone.path, step, wanted, request.progress, [*options, _NO_TAGS]
        )
        if not was_whole and not was_filtered:
            self.clone.mark(HAS_BLOBS)
            log.info(
                "%s does not offer partial clone, so all the files were fetched at once",
                self._transport.name,
            )

    async def _search_history(self, start: str, refs: Sequence[str], request: _Request) -> str:
        """A server knows neither short ids nor `main~2`, so fetch the bare commits and look.

        `refs` lead to `start`, if any are known to.
        """
        name = request.name
        depth = _MAX_DEPTH if name.generations is None else min(name.generations + 1, _MAX_DEPTH)
        plans: list[tuple[int | None, Sequence[str]]]
        plans = [(depth, [f"+{ref}:{_our_name(ref)}"]) for ref in refs]
        plans += [(None, _USUAL_REFS), (None, _EVERY_REF)][: 2 if start else 1]
        async with self._context.scratch_folder() as folder:
            history = BareRepository(folder / "history.git")
            # Where files come with commits, keep them. `:/text` must not see our refs, though.
            if start and self.clone.has_mark(HAS_BLOBS):
                history = self.clone
            else:
                await run_blocking(history.create, self.clone.hash_name or "sha1")
            for generations, wanted in plans:
                step = Step(generations, None if history is self.clone else "tree:0")
                options = [_NO_TAGS, *([] if generations else _unshallow(history))]
                try:
                    await fetch_lazily(
                        self._transport, history.path, step, wanted, request.progress, options
                    )
                except (ObjectRefusedError, NoShallowError):
                    continue
                if commit := await local.commit_in(history.run, start + name.steps):
                    return commit
                if start and await local.commit_in(history.run, start):
                    break  # The steps lead nowhere.
        raise self._unknown(name)

    async def _read(self, expression: str, name: CommitName) -> Commit:
        found: list[Commit] = []

        def take(object_id: bytes, kind: bytes, size: int, content: Content) -> None:
            check = object_check(kind, bytes.fromhex(object_id.decode()), size)
            try:
                text = b"".join(check.verified(chunks_of(content), self.clone.path))
            except CorruptError:
                raise DamagedRepositoryError from None
            header = text.partition(b"\n\n")[0]
            tree = re.match(rb"tree ([0-9a-f]+)\n", header)
            committed = re.search(rb"(?m)^committer .*> (-?\d{1,20}) ", header)
            time_ns = representable(int(committed[1]) * 10**9) if committed else 0
            found.extend([Commit(object_id.decode(), tree[1].decode(), time_ns)] if tree else [])

        await self.clone.read([expression.encode() + b"^{commit}"], take)
        if not found:
            raise self._unknown(name)
        return found[0]

    def _unknown(self, name: CommitName) -> NoSuchRefError:
        repository = self._transport.name
        if name.base == "HEAD" and not name.steps and not name.mark:
            return NoSuchRefError(
                f"{repository} is empty or has no default branch; name one with --ref"
            )
        return NoSuchRefError(f"{repository} has no branch, tag or commit {quoted(name.text)}")


def _unshallow(clone: BareRepository) -> list[str]:
    return ["--unshallow"] if (clone.path / "shallow").exists() else []


def _our_name(ref: str) -> str:
    """Having a ref is what tells the server, next time, which objects it need not send."""
    return f"refs/fsmount/{sha256(ref.encode(errors='replace')).hexdigest()[:32]}"
