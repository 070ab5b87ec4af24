"""Supplies trees and blobs by their ids: from our clone if they are there, or else by fetching."""

from collections.abc import Sequence
from functools import cached_property, partial

from cas.digest import Digest
from cas.errors import CorruptError, NotFoundError
from cas.fetching.checks import Check
from cas.fetching.context import FetchContext
from cas.fetching.origin import Origin
from cas.fetching.receiver import Receiver
from cas.sources.git.batch_size import BatchSize
from cas.sources.git.clone import Clone, DamagedCloneError, object_check
from cas.sources.git.commits import HAS_BLOBS, HAS_SOME_BLOBS, Commits
from cas.sources.git.failures import DumbServerError, ObjectRefusedError
from cas.sources.git.transport import Transport
from cas.util.chunks import Content
from cas.util.tasks import SharedTasks
from cas.util.threads import run_blocking

TREE, BLOB = b"git-tree:", b"git-blob:"

_TREES_PER_MEBIBYTE = 256  # Of cache: how many are read ahead without crowding out the rest.
_EVERY_TREE = ("--objects", "--no-object-names", "--filter=blob:none", "--missing=allow-any")


def _hex(name: bytes) -> bytes:
    return name[len(TREE) :].hex().encode()


class _Objects(Origin[bytes]):
    """Git objects of one type, named by a prefix and their raw ids."""

    needs_network = has_streams = False
    prefix: bytes

    def __init__(
        self,
        transport: Transport,
        kept: Clone | None,
        commits: Commits,
        commit: str,
        context: FetchContext,
    ) -> None:
        self.name = transport.name
        self._commit = commit
        self._transport = transport
        self._kept = kept
        self._commits = commits
        self._context = context
        self._whole: SharedTasks[None, None] = SharedTasks(context.nursery)
        self._awaiting_whole: set[Receiver[bytes]] = set()

    def describe(self, name: bytes) -> str:
        return f"git {self.prefix[4:-1].decode()} {_hex(name).decode()}"

    def check_for(self, name: bytes, size: int | None) -> Check:
        kind, _, raw_id = name.removeprefix(b"git-").partition(b":")
        return object_check(kind, raw_id, size)

    async def _deliver(self, clone: Clone, ids: Sequence[bytes], receiver: Receiver[bytes]) -> None:
        """A damaged copy of our own is fetched again, but the kept one may be the last there is."""

        def take(object_id: bytes, kind: bytes, size: int, content: Content) -> None:
            name = b"git-%b:%b" % (kind, bytes.fromhex(object_id.decode()))
            receiver.add(name, content, size)
            if isinstance(receiver.results[name], CorruptError):
                del receiver.results[name]
                raise DamagedCloneError

        try:
            await clone.read(ids, take, skips_damage=clone is self._kept)
        except DamagedCloneError:
            clone.discard()
            raise


class Trees(_Objects):
    """Trees come with their commit, and so are in the clone unless it has lost them."""

    prefix = TREE
    keys_per_batch = reader_batches = 1

    async def fetch_batch(self, names: Sequence[bytes], receiver: Receiver[bytes]) -> None:
        """With the trees below, which costs little more."""
        [name] = names
        if self._kept and await self._from(self._kept, name, receiver):
            return
        clone = self._commits.clone
        if not await self._from(clone, name, receiver):
            clone.discard()  # It has lost trees, or has the commit without them.
            await self._commits.fetch(self._commit, receiver.progress)
            await self._from(clone, name, receiver)

    async def _from(self, clone: Clone, name: bytes, receiver: Receiver[bytes]) -> bool:
        if clone.hash_name is None:
            return False
        # Not `ls-tree`, which would go through a tree again for each name that it has.
        listed = await clone.run("rev-list", *_EVERY_TREE, _hex(name).decode())
        ids = dict.fromkeys([_hex(name), *listed.output.split()])
        most = (self._context.cache.size >> 20) * _TREES_PER_MEBIBYTE
        await self._deliver(clone, list(ids)[:most], receiver)
        return name in receiver.results


class Blobs(_Objects):
    """Blobs are fetched by id, or with their whole commit from a server that refuses that."""

    prefix = BLOB
    reader_batches = 3
    speculative_batches = 2
    _takes_ids = True

    @cached_property
    def _batch_size(self) -> BatchSize:
        return self._context.shared(BatchSize, BatchSize)

    @property
    def keys_per_batch(self) -> int:  # type: ignore[override]  # Nothing assigns it.
        return self._batch_size.blobs_within(self._context.cache.scratch_bytes)

    async def fetch_batch(self, names: Sequence[bytes], receiver: Receiver[bytes]) -> None:
        await self._supply(names, receiver)
        for result in receiver.results.values():
            if isinstance(result, Digest):
                self._batch_size.note_arrival(result.size)

    async def _supply(self, names: Sequence[bytes], receiver: Receiver[bytes]) -> None:
        missing = await self._from(self._kept, names, receiver) if self._kept else names
        if not missing:
            return
        clone = self._commits.clone
        if not (missing := await self._from(clone, missing, receiver)):
            return
        if self._takes_ids and not clone.has_mark(HAS_BLOBS):
            try:
                await self._fetch(missing, receiver)
                return
            except ObjectRefusedError as error:
                if "unadvertised" not in str(error):
                    raise NotFoundError(str(error)) from None
            except DumbServerError:
                pass
            self._takes_ids = False
        self._awaiting_whole.add(receiver)
        try:
            await self._whole.join(None, self._fetch_whole).wait()
        finally:
            self._awaiting_whole.discard(receiver)
        await self._from(clone, missing, receiver)

    async def _from(
        self, clone: Clone, names: Sequence[bytes], receiver: Receiver[bytes]
    ) -> Sequence[bytes]:
        """Returns those that are still missing."""
        if clone.has_mark(HAS_BLOBS) or clone.has_mark(HAS_SOME_BLOBS):
            await self._deliver(clone, [_hex(name) for name in names], receiver)
        return [name for name in names if name not in receiver.results]

    async def _fetch_whole(self) -> None:
        def advance(count: int) -> None:
            for receiver in self._awaiting_whole:
                receiver.progress(count)

        await self._commits.fetch(self._commit, advance, with_blobs=True)

    async def _fetch(self, names: Sequence[bytes], receiver: Receiver[bytes]) -> None:
        """Into a repository of their own, which goes once the cache has them."""
        ids = [_hex(name) for name in names]
        async with self._context.scratch_folder() as folder:
            batch = Clone(folder / "batch.git")
            await run_blocking(partial(batch.create, "sha1" if len(ids[0]) == 40 else "sha256"))
            await self._transport.fetch_blobs(batch, ids, receiver.progress)
            await self._deliver(batch, ids, receiver)
