"""Supplies trees and blobs by their ids: from our clone if they are there, or else by fetching."""

import re
from collections.abc import Callable, Sequence

from cas.errors import CorruptError, NotFoundError
from cas.fetching.checks import Check
from cas.fetching.context import FetchContext
from cas.fetching.origin import Origin
from cas.fetching.receiver import Receiver
from cas.sources.git.bare import BareRepository, DamagedRepositoryError, object_check
from cas.sources.git.blob_requests import BlobRequests
from cas.sources.git.commits import HAS_BLOBS, HAS_SOME_BLOBS, Commits
from cas.sources.git.failures import ObjectRefusedError, RefusedError, UnservedError
from cas.sources.git.pack_stream import TakeBlob
from cas.sources.git.packets import Progress
from cas.sources.git.transport import Transport
from cas.util.chunks import Content
from cas.util.tasks import SharedTasks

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
        kept: BareRepository | None,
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
        self._awaiting_whole: list[Progress] = []

    def describe(self, name: bytes) -> str:
        return f"git {self.prefix[4:-1].decode()} {_hex(name).decode()}"

    def check_for(self, name: bytes, size: int | None) -> Check:
        kind, _, raw_id = name.removeprefix(b"git-").partition(b":")
        return object_check(kind, raw_id, size)

    async def _deliver(
        self, clone: BareRepository, ids: Sequence[bytes], receiver: Receiver[bytes]
    ) -> None:
        """A damaged copy of our own is fetched again, but the kept one may be the last there is."""

        def take(object_id: bytes, kind: bytes, size: int, content: Content) -> None:
            name = b"git-%b:%b" % (kind, bytes.fromhex(object_id.decode()))
            receiver.add(name, content, size)
            if isinstance(receiver.results[name], CorruptError):
                del receiver.results[name]
                raise DamagedRepositoryError

        try:
            await clone.read(ids, take, skips_damage=clone is self._kept)
        except DamagedRepositoryError:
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

    async def _from(self, clone: BareRepository, name: bytes, receiver: Receiver[bytes]) -> bool:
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
    keys_per_batch = 2048

    async def fetch_batch(self, names: Sequence[bytes], receiver: Receiver[bytes]) -> None:
        def take(content: Content, size: int, raw_id: Callable[[], bytes]) -> None:
            receiver.add_checked(content, size, lambda: BLOB + raw_id())

        missing = await self._from_kept(names, receiver)
        if missing and self._commits.clone.has_mark(HAS_BLOBS):
            missing = await self._from(self._commits.clone, missing, receiver)
        if not await self.fetch([name[len(BLOB) :] for name in missing], take, receiver.progress):
            missing = [name for name in missing if name not in receiver.results]
            await self._from(self._commits.clone, missing, receiver)

    async def fetch(self, raw_ids: Sequence[bytes], take: TakeBlob, progress: Progress) -> bool:
        """One attempt. False if the whole commit had to be fetched into our clone instead."""
        requests, transport = self._context.shared(BlobRequests, BlobRequests), self._transport
        try:
            await requests.fetch(transport, raw_ids, take, progress)
        except (ObjectRefusedError, UnservedError) as error:
            is_refusal = isinstance(error, ObjectRefusedError | RefusedError)
            if requests.last_served and not is_refusal:
                raise
            # A server that gives out another blob has lost one of these.
            other = requests.last_served or await self._another_blob(str(error))
            if other and await requests.is_served(transport, other, take, progress):
                is_lost = isinstance(error, ObjectRefusedError)
                raise (NotFoundError(str(error)) if is_lost else error) from None
        else:
            return True
        self._awaiting_whole.append(progress)
        try:
            await self._whole.join(None, self._fetch_whole).wait()
        except ObjectRefusedError as error:  # The server has lost a part of the commit.
            raise NotFoundError(str(error)) from None
        finally:
            self._awaiting_whole.remove(progress)
        return False

    async def _another_blob(self, refusal: str) -> bytes | None:
        """Returns one of the commit's that `refusal` does not name."""
        listed = await (self._kept or self._commits.clone).run("ls-tree", "-r", self._commit)
        ids = (each[1].decode() for each in re.finditer(rb"(?m)^\d+ blob (\w+)", listed.output))
        return next((bytes.fromhex(each) for each in ids if each not in refusal), None)

    async def _from_kept(
        self, names: Sequence[bytes], receiver: Receiver[bytes]
    ) -> Sequence[bytes]:
        if kept := self._kept:
            if kept.has_mark(HAS_BLOBS):
                return await self._from(kept, names, receiver)
            if kept.has_mark(HAS_SOME_BLOBS):
                held = await self._context.shared(_KeptIds, lambda: _KeptIds(kept)).get()
                await self._from(kept, [x for x in names if x[len(BLOB) :] in held], receiver)
        return [name for name in names if name not in receiver.results]

    async def _from(
        self, clone: BareRepository, names: Sequence[bytes], receiver: Receiver[bytes]
    ) -> Sequence[bytes]:
        """Returns those that are still missing."""
        await self._deliver(clone, [_hex(name) for name in names], receiver)
        return [name for name in names if name not in receiver.results]

    async def _fetch_whole(self) -> None:
        def advance(count: int) -> None:
            for progress in self._awaiting_whole:
                progress(count)

        await self._commits.fetch_whole(self._commit, advance)


class _KeptIds:
    """The few blobs that a kept clone has, which never change. They are listed once."""

    def __init__(self, kept: BareRepository) -> None:
        self._kept = kept
        self._ids: set[bytes] | None = None

    async def get(self) -> set[bytes]:
        if self._ids is None:
            self._ids = await self._kept.blob_ids()
        return self._ids
