"""Supplies trees and blobs by their ids: from our clone if they are there, or else by fetching."""

from collections.abc import Sequence
from functools import partial

from cas.errors import NotFoundError
from cas.fetching.context import FetchContext
from cas.fetching.ingest import Content
from cas.fetching.supplier import Delivery, Supplier
from cas.sources.git.clone import Clone, DamagedCloneError
from cas.sources.git.commits import HAS_BLOBS, Commits
from cas.sources.git.transport import DumbServerError, ObjectRefusedError, Transport
from cas.util.tasks import SharedTasks
from cas.util.threads import run_blocking

TREE, BLOB = b"git-tree:", b"git-blob:"

_TREES_PER_MEBIBYTE = 256  # Of cache: how many are read ahead without crowding out the rest.


def _hex(name: bytes) -> bytes:
    return name[len(TREE) :].hex().encode()


class _Objects(Supplier):
    prefix: bytes

    def __init__(
        self,
        transport: Transport,
        clone: Clone,
        commits: Commits,
        commit: str,
        context: FetchContext,
    ) -> None:
        self.name = transport.name
        self._commit = commit
        self._transport = transport
        self._clone = clone
        self._commits = commits
        self._context = context
        self._whole: SharedTasks[None, None] = SharedTasks(context.nursery)

    def describe(self, name: bytes) -> str:
        return f"git {self.prefix[4:-1].decode()} {_hex(name).decode()}"

    async def _deliver(self, clone: Clone, ids: Sequence[bytes], delivery: Delivery) -> None:
        def take(object_id: bytes, kind: bytes, content: Content) -> None:
            name = b"git-%b:%b" % (kind, bytes.fromhex(object_id.decode()))
            delivery.add(ingester, name, content)

        ingester = delivery.ingester()
        try:
            await clone.read(ids, take)
        except DamagedCloneError:
            (clone.path / "config").unlink(missing_ok=True)  # The next fetch starts it afresh.
            raise
        await run_blocking(ingester.flush)


class Trees(_Objects):
    prefix = TREE
    demand_requests = 1

    async def supply(self, names: Sequence[bytes], delivery: Delivery) -> None:
        """With the trees below, which costs little more."""
        [name] = names
        if not await self._from_clone(name, delivery):
            if self._clone.hash_name:  # It has lost trees, or has the commit without them.
                (self._clone.path / "config").unlink(missing_ok=True)
            await self._commits.fetch(self._commit, delivery.progress)
            await self._from_clone(name, delivery)

    async def _from_clone(self, name: bytes, delivery: Delivery) -> bool:
        if self._clone.hash_name is None:
            return False
        listed = await self._clone.run("ls-tree", "-r", "-d", "-z", _hex(name).decode())
        below = (line.split(b"\t")[0].split() for line in listed.output.split(b"\0") if line)
        ids = dict.fromkeys([_hex(name), *(each[2] for each in below if each[1] == b"tree")])
        most = (self._context.cache.size >> 20) * _TREES_PER_MEBIBYTE
        await self._deliver(self._clone, list(ids)[:most], delivery)
        return name in delivery.results


class Blobs(_Objects):
    prefix = BLOB
    # Each request is a few processes and a handshake, on both sides, so they have to be large.
    names_per_request = 2048
    demand_requests = 3
    speculative_requests = 2
    _takes_ids = True

    async def supply(self, names: Sequence[bytes], delivery: Delivery) -> None:
        if self._clone.has_mark(HAS_BLOBS):
            await self._deliver(self._clone, [_hex(name) for name in names], delivery)
        missing = [name for name in names if name not in delivery.results]
        if not missing:
            return
        if self._takes_ids and not self._clone.has_mark(HAS_BLOBS):
            try:
                await self._fetch(missing, delivery)
                return
            except ObjectRefusedError as error:
                if "unadvertised" not in str(error):
                    raise NotFoundError(str(error)) from None
            except DumbServerError:
                pass
            self._takes_ids = False
        await self._whole.join(None, partial(self._fetch_whole, delivery)).wait()
        await self._deliver(self._clone, [_hex(name) for name in missing], delivery)

    async def _fetch_whole(self, delivery: Delivery) -> None:
        await self._commits.fetch(self._commit, delivery.progress, with_blobs=True)

    async def _fetch(self, names: Sequence[bytes], delivery: Delivery) -> None:
        """Into a repository of their own, which goes once the cache has them."""
        ids = [_hex(name) for name in names]
        with self._context.cache.folders.scratch() as folder:
            batch = Clone(folder / "batch.git", is_fresh=True)
            await run_blocking(partial(batch.create, "sha1" if len(ids[0]) == 40 else "sha256"))
            wanted = [each.decode() for each in ids]
            await self._transport.fetch(
                batch.path, ["--filter=blob:none"], wanted, delivery.progress, negotiate=False
            )
            await self._deliver(batch, ids, delivery)
