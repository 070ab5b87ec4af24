"""What is fetched ahead of each kind of reader. Traces are replayed on a mock clock."""

import random
from functools import partial

import pytest
import trio

from cas.errors import UnavailableError
from tests.support.engine import together
from tests.support.model import KIB, MIB
from tests.view.simulation import Tree

ROUND_TRIP = 0.03


@pytest.fixture(autouse=True)
def _no_processor_time(monkeypatch):
    """The real one would make the outcome depend on the machine."""
    monkeypatch.setattr("fsmount.view.prefetch.prices.process_time", lambda: 0.0)


@pytest.fixture(params=[False, True], ids=["by digest", "by name"])
def tree_of(request, context):
    return partial(Tree, context, by_name=request.param)


def files(top="", directories=20, count=50, size=4 * KIB, suffix="a"):
    return {
        f"{top}d{d:02}/f{f:03}.{suffix}": size for d in range(directories) for f in range(count)
    }


def some(paths, count, seed=0):
    return random.Random(seed).sample(sorted(paths), count)


def videos(count=2):
    return files(directories=10, count=count, size=2 * MIB, suffix="video")


async def test_three_files_bring_no_others(tree_of, clock):
    tree = tree_of(files())
    await tree.replay(trace := ["d03/f007.a", "d03/f008.a", "d03/f009.a"])
    assert await tree.fetched() == trace


@pytest.mark.parametrize("order", ["forwards", "backwards", "shuffled"])
async def test_a_scan_takes_little_longer_than_a_download(tree_of, order, clock):
    tree = tree_of(files(directories=40, size=12 * KIB))
    trace = sorted(tree.sizes, reverse=order == "backwards")
    waited = await tree.replay(some(trace, len(trace)) if order == "shuffled" else trace)
    assert waited < (2 if order == "shuffled" else 1.3) * tree.download_seconds
    assert tree.requests < (120 if order == "shuffled" else 50)
    assert set(tree.origin.sent.values()) == {1}


async def test_a_scan_of_one_huge_directory_need_not_pay_for_all_of_it_first(tree_of, clock):
    tree = tree_of(files(directories=1, count=3000, size=20 * KIB))
    assert await tree.walk() < 1.3 * tree.download_seconds


async def test_a_scan_of_one_directory_stays_inside_it(tree_of, clock):
    tree = tree_of(files())
    await tree.walk("d07")
    assert {path[:3] for path in await tree.fetched()} == {"d07"}


@pytest.mark.parametrize("seed", range(3))
async def test_a_build_gets_the_parts_and_types_that_it_uses(tree_of, seed, clock):
    """It reads a file of rules in every directory, and then a fifth of one part of the tree."""
    rules = files(directories=99, count=1, size=KIB, suffix="rules")
    shared = files("shared/", 10, 100, 6 * KIB, "b")
    tree = tree_of(rules | shared | files(directories=99, count=20, size=30 * KIB) | videos())
    trace = [*rules, *some(shared, 200, seed)]
    assert await tree.replay(trace, pause=0.002) < len(trace) * ROUND_TRIP / 6
    assert tree.requests < 40
    assert set(await tree.fetched()) <= {*rules, *shared}


@pytest.mark.parametrize("count", [10, 40, 160])
async def test_what_is_wasted_is_in_proportion_to_the_time_waited(tree_of, count, clock):
    tree = tree_of(files(size=40 * KIB))
    waited = await tree.replay(some(tree.sizes, count))
    wasted = await tree.bytes_sent() - count * 40 * KIB
    assert wasted / tree.origin.bytes_per_second < 3 * waited
    assert waited < 2 * min(count * ROUND_TRIP, tree.download_seconds)


async def test_a_far_server_is_guessed_at_sooner_and_a_slow_link_later(tree_of, context, clock):
    async def misses(size, **link):
        tree = tree_of(files(size=size), **link)  # Each size is other content for the cache.
        await tree.replay(some(tree.sizes, 150), pause=0.01)
        return sum(len(batch) == 1 for batch in tree.origin.batches)

    usual = await misses(8000)
    assert await misses(8001, round_trip=0.3) < usual < await misses(8002, bytes_per_second=1e6)


@pytest.mark.parametrize("round_trip", [0.002, 0.03, 0.2])
async def test_guesses_do_not_clog_a_slow_link(tree_of, round_trip, clock):
    tree = tree_of(files(directories=40), round_trip=round_trip, bytes_per_second=2e5)
    unaided = 60 * (round_trip + 4 * KIB / 2e5)
    assert await tree.replay(some(tree.sizes, 60)) < 2 * unaided + 2


async def test_a_slow_link_is_not_mistaken_for_a_far_server(tree_of, clock):
    tree = tree_of(files(directories=1, count=60, size=100 * KIB), bytes_per_second=1e5)
    await tree.replay(some(tree.sizes, 8))
    assert len(await tree.fetched()) < 24


@pytest.mark.parametrize(("reads", "by_name"), [(True, False), (True, True), (False, True)])
async def test_a_reader_of_one_type_is_sent_no_other(context, reads, by_name, clock):
    tree = Tree(context, (wanted := files(directories=10, count=6)) | videos(), by_name=by_name)
    await tree.walk(takes=lambda name: name.endswith(b".a"), reads=reads)
    assert tree.requests < 12
    assert await tree.fetched() == list(wanted)


async def test_a_reader_of_many_types_is_sent_the_rare_ones_but_no_videos(tree_of, clock):
    rare = {f"d{n // 26:02}/f.{chr(97 + n % 26) * (1 + n // 26)}": KIB for n in range(260)}
    tree = tree_of(rare | videos())
    await tree.walk(takes=lambda name: not name.endswith(b"video"))
    assert tree.requests < 30
    assert await tree.fetched() == list(rare)


async def test_videos_that_are_rare_are_not_sent_either(tree_of, clock):
    wanted = {f"d{d:02}/f{f}.{'abcdefghijk'[d]}": 9 * KIB for d in range(11) for f in range(10)}
    tree = tree_of(wanted | {f"d10/{n}.video": 6 * MIB for n in range(3)})
    await tree.walk(takes=lambda name: not name.endswith(b"video"))
    assert await tree.bytes_sent() < 2 * MIB


@pytest.mark.parametrize(("small", "large"), [("Rules", "clip"), ("a.mp3", "a.mp4")])
async def test_names_that_look_alike_are_of_two_types(tree_of, small, large, clock):
    wanted = {f"d{d:02}/{small}": KIB for d in range(30)}
    tree = tree_of(wanted | {f"d{d:02}/{large}": MIB for d in range(8)})
    await tree.replay(wanted)
    assert await tree.fetched() == list(wanted)


async def test_a_failed_guess_does_not_slow_the_rest_of_the_job(tree_of, clock):
    tree = tree_of(files())
    usual = tree.origin.fetch_batch

    async def fail_once(keys, receiver):
        if len(keys) > 1:
            tree.origin.fetch_batch = usual
            await trio.sleep(8)
            raise UnavailableError("no answer")
        await usual(keys, receiver)

    tree.origin.fetch_batch = fail_once
    assert await tree.walk("d00") < 1.5 + 51 * ROUND_TRIP
    await trio.sleep(60)
    before = tree.requests
    await tree.walk()
    assert tree.requests - before < 20


@pytest.mark.parametrize("size", [MIB, 4 * MIB])
async def test_a_few_large_files_do_not_bring_their_siblings(tree_of, size, clock):
    tree = tree_of(files(directories=1, count=20, size=size))
    await tree.replay(trace := sorted(tree.sizes)[:5])
    assert await tree.fetched() == trace


async def test_large_files_that_look_like_the_small_ones_are_broken_off(tree_of, clock):
    tiny = {f"a{n}.a": 10 for n in range(6)}
    tree = tree_of(tiny | {f"v{n}.a": 8 * MIB for n in range(8)})
    await tree.replay(tiny)
    assert await tree.bytes_sent() < 2 * MIB


async def test_guesses_stay_within_the_cache(tree_of, context, clock):
    tree = tree_of(files(directories=8, size=200 * KIB), round_trip=1)
    await tree.replay(sorted(tree.sizes)[:60])
    ahead = await tree.bytes_sent() - 60 * 200 * KIB
    assert context.cache.size / 16 < ahead <= context.cache.size / 4


async def test_a_pause_ends_a_job(tree_of, clock):
    tree = tree_of(files())
    await tree.replay(sorted(tree.sizes)[:5])
    before = await tree.fetched()
    await trio.sleep(60)
    await tree.replay(["d19/f048.a", "d19/f049.a"])
    assert await tree.fetched() == [*before, "d19/f048.a", "d19/f049.a"]


async def test_sizes_take_their_own_directory_in_few_requests_and_no_other(context, clock):
    top = {f"{n:03}.{'abc'[n // 100]}": 100 for n in range(300)}
    tree = Tree(context, top | files(directories=4), by_name=True)
    await tree.walk(reads=False, recursive=False)
    assert tree.requests < 20
    assert await tree.fetched() == list(top)


async def test_a_walk_for_sizes_needs_no_request_for_each_directory(context, clock):
    tree = Tree(context, files(directories=200, count=5), by_name=True)
    await tree.walk(reads=False)
    assert tree.requests < 30


async def test_a_miss_does_not_wait_for_the_guesses_that_are_under_way(tree_of, clock):
    tree = tree_of(files(size=20 * KIB) | {"other.b": 10})

    async def read_other():
        await trio.sleep(0.8)
        return await tree.replay(["other.b"])

    _, waited = await together(partial(tree.replay, sorted(tree.sizes)[:-1]), read_other)
    assert waited < 2 * ROUND_TRIP


async def test_without_prefetching_only_what_is_read_is_fetched(tree_of, context, clock):
    context.prefetches = False
    tree = tree_of(files())
    await tree.replay(trace := sorted(tree.sizes)[:100])
    assert await tree.fetched() == trace
