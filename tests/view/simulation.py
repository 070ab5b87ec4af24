"""A tree behind a simulated link, and readers that replay traces in it, all on a mock clock."""

from collections import Counter

import trio

from cas.digest import SHA1, SHA256
from cas.fetching.fetcher import Fetcher
from cas.fetching.named_entry import NamedEntry
from cas.tree import File, FixedDirectory
from fsmount.view.paths import resolve, walk
from fsmount.view.view import View
from tests.support.engine import MemoryOrigin

_TURN_BYTES = 64 << 10


class LinkedOrigin(MemoryOrigin):
    """Takes a round trip for each request. Requests share the link by turns, as with TCP."""

    keys_per_batch = 4096
    has_streams = False

    def __init__(self, round_trip, bytes_per_second):
        super().__init__()
        self.round_trip, self.bytes_per_second = round_trip, bytes_per_second
        self.sizes = {}
        self.sent = Counter()
        self.bytes_sent = 0
        self._link = trio.StrictFIFOLock()

    def content(self, key):
        seed, size = self.sizes[key]
        return (b"%d." % seed).ljust(size, b"\0")

    def add_file(self, size, *, by_name):
        data = (b"%d." % len(self.sizes)).ljust(size, b"\0")
        key = b"sha1:" + SHA1.digest_of(data).hash if by_name else SHA256.digest_of(data)
        self.sizes[key] = len(self.sizes), size
        return key

    async def fetch_batch(self, keys, receiver):
        self.batches.append(list(keys))
        await trio.sleep(self.round_trip)
        owed = 0
        for key in keys:
            data = self.content(key)
            receiver.announce(None, len(data))
            owed += len(data)
            while owed >= _TURN_BYTES or (owed and key is keys[-1]):
                async with self._link:
                    turn = min(owed, _TURN_BYTES)
                    await trio.sleep(turn / self.bytes_per_second)
                    self.bytes_sent, owed = self.bytes_sent + turn, owed - turn
                    receiver.progress(turn)
            self.sent[key] += 1
            receiver.add(key, data)


class Tree:
    """Has files of the given sizes by path. With `by_name`, it tells no sizes ahead, like git."""

    def __init__(self, context, sizes, *, by_name, round_trip=0.03, bytes_per_second=12.5e6):
        self.origin = LinkedOrigin(round_trip, bytes_per_second)
        self.sizes = sizes
        fetcher, self.keys, nested = Fetcher(self.origin, context), {}, {}
        for path, size in sizes.items():
            key = self.keys[path] = self.origin.add_file(size, by_name=by_name)
            *parents, name = path.encode().split(b"/")
            folder = nested
            for parent in parents:
                folder = folder.setdefault(parent, {})
            folder[name] = NamedEntry(fetcher, key) if by_name else File(fetcher, key)
        self.view = View(self._directory(nested), context)

    def _directory(self, folder):
        return FixedDirectory(
            {n: self._directory(e) if isinstance(e, dict) else e for n, e in folder.items()}
        )

    async def replay(self, trace, *, pause=0):
        """Reads these paths in turn, and returns the seconds that it waited in all."""
        waited = 0
        for path in trace:
            started = trio.current_time()
            await self.view.read(await resolve(self.view, path, follow_last=True), 0, 4096)
            waited += trio.current_time() - started
            await trio.sleep(pause)
        return waited

    async def walk(self, path="", *, takes=lambda name: True, reads=True, recursive=True):
        """Does as `grep -r`, or without reading, as `du` or `ls -l`. Returns the seconds."""

        async def visit(_, node):
            if not isinstance(node.entry, FixedDirectory) and takes(node.name):
                await (self.view.read(node, 0, 4096) if reads else self.view.resolve(node))

        started, top = trio.current_time(), await resolve(self.view, path, follow_last=True)
        await walk(self.view, top, visit, recursive=recursive)
        return trio.current_time() - started

    @property
    def requests(self):
        return len(self.origin.batches)

    @property
    def download_seconds(self):
        return sum(self.sizes.values()) / self.origin.bytes_per_second

    async def fetched(self):
        """Returns the paths that were sent, once all guessing has come to rest."""
        await trio.sleep(25)
        return [path for path, key in self.keys.items() if key in self.origin.sent]

    async def bytes_sent(self):
        await trio.sleep(25)
        return self.origin.bytes_sent
