"""What is fetched ahead of each kind of reader, on a mock clock."""

import random

import pytest
import trio

from cas.fetching.fetcher import Fetcher
from cas.fetching.named_entry import NamedEntry
from cas.tree import File, FixedDirectory
from fsmount.view.paths import resolve, walk
from fsmount.view.view import View
from tests.support.engine import MemoryOrigin
from tests.support.model import MIB, noise

SIZE = 4096


class Tree:
    """Files of the given sizes by path, and a reader that goes through a view."""

    def __init__(self, context, sizes, *, by_name=False):
        self.origin = MemoryOrigin()
        self.origin.has_streams = False
        fetcher, self.keys, nested = Fetcher(self.origin, context), {}, {}
        for seed, (path, size) in enumerate(sizes.items()):
            key = self.keys[path] = self.origin.add(noise(size, seed), by_name=by_name)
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

    async def cat(self, *paths):
        for path in paths:
            await self.view.read(await resolve(self.view, path, follow_last=True), 0, MIB)

    async def scan(self, path="", *, takes=lambda name: True, most=10**6):
        """As `grep -r`, which may be ended after `most` files."""

        async def visit(_, node):
            nonlocal most
            if not isinstance(node.entry, FixedDirectory) and takes(node.name) and most:
                most -= 1
                await self.view.read(node, 0, MIB)

        top = await resolve(self.view, path, follow_last=True)
        await walk(self.view, top, visit, recursive=True)

    async def stat(self, path="", *, takes=lambda name: True, recursive=False):
        """As `ls -l`, or `du`."""

        async def visit(_, node):
            if takes(node.name):
                await self.view.resolve(node, caller=hash(path))

        top = await resolve(self.view, path, follow_last=True)
        await walk(self.view, top, visit, recursive=recursive)

    async def fetched(self):
        """The paths, once all guessing has come to rest."""
        await trio.sleep(9)
        asked = {key for batch in self.origin.batches for key in batch}
        return [path for path, key in self.keys.items() if key in asked]

    async def fetched_bytes(self):
        return sum(len(self.origin.blobs[self.keys[path]]) for path in await self.fetched())


def sources(directories=20, files=50, size=SIZE):
    return {f"d{d:02}/f{f:03}.c": size for d in range(directories) for f in range(files)}


@pytest.fixture(params=[False, True], ids=["by digest", "by name"])
def tree_of(request, context):
    return lambda sizes: Tree(context, sizes, by_name=request.param)


async def test_one_or_two_files_bring_no_others(tree_of, clock):
    tree = tree_of(sources())
    await tree.cat("d03/f007.c", "d03/f008.c")
    assert await tree.fetched() == ["d03/f007.c", "d03/f008.c"]


async def test_a_scan_waits_for_few_round_trips_and_fetches_each_file_once(tree_of, clock):
    tree = tree_of(sources())
    await tree.scan()
    assert trio.current_time() < 20
    assert sum(map(len, tree.origin.batches)) == 1000


async def test_a_scan_of_one_directory_stays_inside_it(tree_of, clock):
    tree = tree_of(sources())
    await tree.scan("d07")
    assert {path[:3] for path in await tree.fetched()} == {"d07"}


async def test_picking_files_wastes_in_proportion(tree_of, clock):
    tree = tree_of(sources())
    await tree.cat(*random.Random(0).sample(sorted(tree.keys), 40))
    assert 40 < len(await tree.fetched()) <= 3 * 40


async def test_a_scan_that_is_ended_early_has_wasted_in_proportion(tree_of, clock):
    tree = tree_of(sources())
    await tree.scan(most=7)
    assert 14 < len(await tree.fetched()) <= 7 * 33


async def test_a_scan_is_never_more_than_a_window_ahead(context, clock):
    tree = Tree(context, sources(directories=4, size=200_000))
    await tree.scan(most=30)
    ahead = await tree.fetched_bytes() - 30 * 200_000
    assert context.cache.size / 8 < ahead <= context.cache.size / 4


async def test_a_guess_that_turns_out_large_is_paid_for_before_the_next(context, clock):
    sizes = {
        f"d{d:02}/{name}.c": size for d in range(40) for name, size in (("a", SIZE), ("b", MIB))
    }
    tree = Tree(context, sizes, by_name=True)
    for path in sorted(sizes)[::2]:
        await tree.cat(path)
    assert await tree.fetched_bytes() < 4 * MIB


async def test_a_pause_ends_a_scan(tree_of, clock):
    tree = tree_of(sources())
    await tree.scan(most=5)
    before = await tree.fetched()
    await trio.sleep(60)
    await tree.cat("d19/f049.c")
    assert await tree.fetched() == [*before, "d19/f049.c"]


def is_c(name):
    return name.endswith(b".c")


MIXED = sources(10, 6) | {f"d{d:02}/f{f:03}.png": MIB for d in range(10) for f in (0, 3)}


async def test_a_reader_of_one_type_is_sent_no_other(tree_of, clock):
    tree = tree_of(MIXED | {".gitignore": 10})
    await tree.scan(takes=lambda name: is_c(name) or name == b".gitignore")
    assert trio.current_time() < 12
    assert await tree.fetched() == [*sources(10, 6), ".gitignore"]


async def test_a_reader_of_many_types_is_sent_all(tree_of, clock):
    tree = tree_of(
        {f"d{n // 26:02}/f.{chr(97 + n % 26) * (1 + n // 26)}": SIZE for n in range(260)}
    )
    await tree.scan()
    assert trio.current_time() < 15


@pytest.mark.parametrize("suffix", ["mp4", "txt"])
@pytest.mark.parametrize("lists_first", [False, True])
async def test_three_tiny_files_bring_no_large_one(tree_of, suffix, lists_first, clock):
    tiny = ["a.txt", "b.txt", "c.txt"]
    tree = tree_of(dict.fromkeys(tiny, 10) | {f"v{n}.{suffix}": MIB for n in range(8)})
    if lists_first:
        await tree.stat(takes=lambda name: False)
    await tree.cat(*tiny)
    assert await tree.fetched() == tiny


async def test_sizes_take_their_own_directory_in_few_requests_and_no_other(context, clock):
    top = {f"{n:03}.{['c', 'h', 'md'][n // 100]}": 100 for n in range(300)}
    tree = Tree(context, top | sources(4), by_name=True)
    for path in ("", "d00", "d01"):
        await tree.stat(path)
    assert trio.current_time() < 20
    assert await tree.fetched() == [*top, *sources(2)]


async def test_the_sizes_of_one_type_bring_no_other(context, clock):
    tree = Tree(context, MIXED, by_name=True)
    await tree.stat(takes=is_c, recursive=True)
    assert await tree.fetched() == list(sources(10, 6))


async def test_a_walk_for_sizes_needs_no_request_for_each_directory(context, clock):
    tree = Tree(context, sources(200, 5), by_name=True)
    await tree.stat(recursive=True)
    assert trio.current_time() < 30


async def test_a_stat_does_not_wait_for_the_guesses_that_it_sets_off(context, clock):
    tree = Tree(context, sources(1, 100), by_name=True)
    tree.origin.has_streams, tree.origin.servers[0].delay = True, 1
    await tree.stat("d00", takes=lambda name: name <= b"f002.c")
    assert trio.current_time() == 3
