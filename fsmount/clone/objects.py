"""The cloned commit's blobs, as a directory of loose objects that git uses as an alternate.

Before it writes a tree, git checks that it has every blob of the index, and would fetch them all.
It checks with `lstat` and reads with `open`. So each object here is a symlink, which costs nothing,
to a file that is fetched only when it is opened.
"""

import re
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from cas.digest import Digest
from cas.fetching.fetcher import Fetcher
from cas.fetching.named_entry import NamedEntry
from cas.sources.git.commits import Commit
from cas.sources.git.objects import BLOB
from cas.sources.git.source import GitSource
from cas.tree import Directory, Entry, File, Listing, Symlink
from cas.util.tasks import SharedTasks
from cas.util.threads import run_blocking
from fsmount.clone.derived import LooseObjects
from fsmount.clone.listing import Item, items_of

_CONTENT = b"content"


def id_at(path: str) -> str | None:
    """Returns the id of the object that a path of the mount is, if it is one."""
    match = re.search(r"/fsmount/objects/(?:content|(\w\w))/(\w+)$", path)
    return match and (match[1] or "") + match[2]


class _Sealed(Directory):
    """git renews the time of an object that it would otherwise write. Refused, it writes it."""

    may_be_guessed = False
    is_read_only = True

    def __init__(self, name: bytes) -> None:
        self._name = name

    @property
    def identity(self) -> bytes:
        return b"objects " + self._name

    async def list(self) -> Listing:
        return Listing(())


class LooseObject(NamedEntry):
    """A blob in git's own form. It has the blob's key, as that is what its reader waits for."""

    __slots__ = ("_form",)

    def __init__(self, blobs: Fetcher[bytes], forms: Fetcher[bytes], raw_id: bytes) -> None:
        super().__init__(blobs, BLOB + raw_id, 0o444)
        self._form = NamedEntry(forms, LooseObjects.prefix + raw_id, self.mode)

    def peek(self) -> File | Symlink | None:
        digest = self._form.fetcher.known(self._form.key)
        return File(self, digest, self.mode) if digest else None

    async def resolve(self) -> File | Symlink:
        return File(self, await self._form.fetcher.digest_of(self._form.key), self.mode)

    async def read(self, digest: Digest, offset: int, length: int) -> bytes:
        return await self._form.read(digest, offset, length)


class Blobs:
    """The ids of a commit's blobs, which are listed when they are first needed."""

    def __init__(self, source: GitSource, commit: Commit, items: list[Item] | None) -> None:
        """`items` are the commit's, if they are at hand."""
        context = source.context
        self.commit = commit.id.encode()
        checkout = source.checkout(commit)
        self._items, self.read_items = items, partial(items_of, checkout.trees, commit.tree)
        self.fetcher = checkout.blobs
        self._loose = Fetcher(LooseObjects(source.transport.name, self.fetcher, context), context)
        self._listing: SharedTasks[None, None] = SharedTasks(context.nursery)
        self.paths: dict[str, bytes] = {}  # One for each id, once `by_start` has returned.
        self._by_start: dict[str, list[str]] | None = None
        # Is told of each other id that git looks for, and may hold that up.
        self.on_absent: Callable[[str], Awaitable[None]] | None = None

    async def by_start(self) -> dict[str, list[str]]:
        if self._by_start is None:
            await self._listing.join(None, self._list).wait()
        return self._by_start or {}

    async def _list(self) -> None:
        def arrange() -> dict[str, list[str]]:
            self.paths = {item.id: item.path for item in items if item.is_blob}
            by_start = defaultdict(list)
            for each in self.paths:
                by_start[each[:2]].append(each)
            return dict(by_start)

        items = self._items or await self.read_items()
        self._by_start, self._items = await run_blocking(arrange), None

    async def loose(self, object_id: str) -> Entry | None:
        await self.by_start()
        if object_id not in self.paths:
            return None
        return LooseObject(self.fetcher, self._loose, bytes.fromhex(object_id))


class Alternate(_Sealed):
    """A directory for each first byte of an id, and one for the content.

    git opens them by their names. They are not listed, so that a copy of `.git` fetches nothing.
    """

    def __init__(self, blobs: Blobs) -> None:
        super().__init__(blobs.commit)
        self._blobs = blobs

    async def find_unlisted(self, name: bytes) -> Entry | None:
        if re.fullmatch(rb"[0-9a-f]{2}", name):
            return Links(self._blobs, name.decode())
        return _Content(self._blobs) if name == _CONTENT else None


class Links(_Sealed):
    """The symlinks whose ids start with one byte. A listing needs only their `names`."""

    def __init__(self, blobs: Blobs, start: str) -> None:
        super().__init__(blobs.commit + start.encode())
        self._blobs = blobs
        self._start = start

    async def names(self, offset: int) -> Sequence[bytes]:
        ids = (await self._blobs.by_start()).get(self._start, [])
        return [each[2:].encode() for each in ids[offset:]]

    async def find_unlisted(self, name: bytes) -> Entry | None:
        await self._blobs.by_start()
        if (object_id := self._start + name.decode(errors="replace")) in self._blobs.paths:
            return Symlink(b"../%b/%b" % (_CONTENT, object_id.encode()))
        if self._blobs.on_absent:
            await self._blobs.on_absent(object_id)
        return None


class _Content(_Sealed):
    def __init__(self, blobs: Blobs) -> None:
        super().__init__(blobs.commit + _CONTENT)
        self._blobs = blobs

    async def find_unlisted(self, name: bytes) -> Entry | None:
        return await self._blobs.loose(name.decode(errors="replace"))
