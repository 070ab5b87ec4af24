"""The blobs that are not in the cloned commit: git's own fetches of them, and our guesses.

Guesses go into the git directory as a pack, just as git would have fetched them. git looks for new
packs after each object that it has not found, and so needs no telling.
"""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import trio

from cas.errors import CasError
from cas.fetching.retry import stall_limit
from cas.sources.git.bare import BareRepository
from cas.sources.git.objects import BLOB
from cas.sources.git.source import GitSource
from cas.tree import Guess
from cas.util.threads import entered_blocking, run_blocking
from fsmount.clone.mounted_directory import MountedDirectory

_PACK_HEADER_BYTES, _BLOB_TYPE = 12, 3
_IDS_AT = 8 + 256 * 4  # In an index, after the header and the counts. See gitformat-pack(5).
_MOST_IDS = 200_000
_LOOK_SECONDS = 0.05
_LONGEST_WAIT = 1.5  # As for any other guess.


class Fetch(NamedTuple):
    """A pack of blobs that git has fetched for itself."""

    ids: frozenset[str]
    size: int
    ended_at: float  # As `time.time` tells it.


class Packs:
    """Watches the packs of one git directory, and is the `Prefetcher` that adds to them."""

    def __init__(
        self, directory: MountedDirectory, drafts: Path, source: GitSource, hash_name: str
    ) -> None:
        """Each guess is first fetched into a repository of its own, below `drafts`."""
        self._directory, self._folder = directory, directory.path / "objects/pack"
        self._drafts, self._source, self._hash_name = drafts, source, hash_name
        self._changed_ns = 0
        self._seen: set[str] = set()
        self._had: set[str] = set()  # What has been fetched or tried since `forget`.
        self._under_way: dict[str, trio.Event] = {}

    @property
    def have_changed(self) -> bool:
        """Whether `new_fetches` may find any. It is asked whenever git writes an object."""
        with suppress(OSError):
            return self._changed_ns != (os.stat(self._folder).st_mtime_ns)
        return False

    async def new_fetches(self, since: float) -> list[Fetch]:
        """Returns those that have not been returned before, oldest first."""
        fetches: list[Fetch] = []
        with suppress(OSError):
            self._changed_ns = os.stat(self._folder).st_mtime_ns
            names = set(await run_blocking(os.listdir, self._folder))
            new = {name for name in names - self._seen if name.endswith(".idx")}
            self._seen |= new
            fetches = await run_blocking(lambda: list(self._read(new, since)))
        self._had.update(*(each.ids for each in fetches))
        return sorted(fetches, key=lambda each: each.ended_at)

    def _read(self, names: Iterable[str], since: float) -> Iterator[Fetch]:
        width = 32 if self._hash_name == "sha256" else 20
        for index in (self._folder / name for name in names):
            if (ended_at := index.stat().st_mtime) < since:
                continue
            with index.with_suffix(".pack").open("rb") as pack, index.open("rb") as file:
                start = pack.read(_PACK_HEADER_BYTES + 1)
                count = int.from_bytes(file.read(_IDS_AT)[-4:])
                # A pack that has commits or trees starts with those.
                if 0 < count <= _MOST_IDS and start and start[-1] >> 4 & 7 == _BLOB_TYPE:
                    ids = frozenset(file.read(count * width).hex(" ", width).split())
                    yield Fetch(ids, os.fstat(pack.fileno()).st_size, ended_at)

    def note_present(self, ids: Iterable[str]) -> None:
        self._had.update(ids)

    def forget(self) -> None:
        self._had.clear()

    def is_local(self, key: bytes) -> bool:
        return (each := _id_of(key)) in self._had or each in self._under_way

    def is_under_way(self, object_id: str) -> bool:
        return object_id in self._under_way

    async def wait_for(self, object_id: str) -> None:
        with trio.move_on_after(_LONGEST_WAIT):
            await self._under_way[object_id].wait()

    async def prefetch(self, keys: Iterable[bytes], guess: Guess | None = None) -> None:
        if wanted := [key for key in keys if not self.is_local(key)]:
            guess, ended = guess or Guess(lambda _name, _size: None), trio.Event()
            guess.note_start()
            self._under_way |= dict.fromkeys(map(_id_of, wanted), ended)
            self._source.context.nursery.start_soon(self._guess, wanted, guess, ended)

    async def _guess(self, keys: list[bytes], guess: Guess, ended: trio.Event) -> None:
        ids, size = list(map(_id_of, keys)), 0
        with suppress(CasError, OSError):  # git will meet the failure, if it needs them.
            size = await self._fetch(ids, guess)
        for key in keys if size else ():
            guess.on_size(key, size // len(keys))
        if not guess.broken_off_at:  # A blob that the server has lost would fail each try.
            self._had.update(ids)
        for each in ids:
            del self._under_way[each]
        ended.set()
        guess.note_end(has_arrived=bool(size))

    async def _fetch(self, ids: list[str], guess: Guess) -> int:
        """Returns the size of the pack, or 0 if it grew too large."""
        transport, timeout = self._source.transport, self._source.context.timeout
        await run_blocking(lambda: self._drafts.mkdir(exist_ok=True))
        made = await run_blocking(lambda: tempfile.TemporaryDirectory(dir=self._drafts))
        async with entered_blocking(made) as folder:
            draft = BareRepository(Path(folder))
            await run_blocking(draft.create, self._hash_name)
            with stall_limit(timeout, transport.name) as timer:
                options = ["--filter=blob:none", "--no-tags"]
                with trio.CancelScope() as request:
                    self._source.context.nursery.start_soon(_limit, draft, guess, request)
                    try:
                        await transport.fetch(
                            draft.path, options, ids, timer.advance, negotiate=False
                        )
                    finally:
                        request.cancel()
            if request.cancelled_caught:
                return 0
            guess.broken_off_at = 0
            self._seen.update(await run_blocking(os.listdir, draft.path / "objects/pack"))
            await self._directory.add_objects(draft.path)
            return await run_blocking(_bytes_in, draft)


async def _limit(draft: BareRepository, guess: Guess, request: trio.CancelScope) -> None:
    """Breaks a request off once it has brought more than was allowed."""
    while not request.cancel_called:
        await trio.sleep(_LOOK_SECONDS)
        size = await run_blocking(_bytes_in, draft)
        if size > guess.most_bytes and not request.cancel_called:
            guess.broken_off_at = size
            request.cancel()


def _bytes_in(draft: BareRepository) -> int:
    with suppress(OSError):  # git has renamed one, or the draft is gone.
        return sum(path.stat().st_size for path in draft.path.glob("objects/pack/*pack*"))
    return 0


def key_of(object_id: str) -> bytes:
    return BLOB + bytes.fromhex(object_id)


def _id_of(key: bytes) -> str:
    return key.removeprefix(BLOB).hex()
