"""Merging and batching, for content known by digest and by name alike."""

from functools import partial

import pytest
import trio

from cas.errors import (
    CasError,
    CorruptError,
    DeniedError,
    NotFoundError,
    OfflineError,
    TimedOutError,
    UnavailableError,
)
from cas.fetching.fetcher import Fetcher, fetcher_for
from cas.fetching.origin import BatchTooLargeError
from cas.fetching.retry import retrying
from cas.tree import Guess
from tests.support.engine import TIMEOUT, MemoryOrigin, read_all, together
from tests.support.model import MIB, noise


@pytest.fixture
def batched(origin, add):
    """As `add`, for an origin that has nothing but batches."""
    origin.has_streams = False
    return add


def contents(count):
    return [b"%04d" % number for number in range(count)]


async def test_readers_of_one_blob_share_a_request_and_later_ones_need_none(
    fetcher, origin, batched, clock
):
    key = batched(b"same")
    assert await together(*[partial(read_all, fetcher, key)] * 20) == [b"same"] * 20
    assert await read_all(fetcher, key) == b"same"
    assert origin.batches == [[key]]


async def test_readers_that_find_every_slot_busy_leave_together(context, origin, batched, clock):
    origin.reader_batches = 2
    fetcher, keys = Fetcher(origin, context), list(map(batched, contents(12)))

    async def read_later(number):
        await trio.sleep(number / 100)
        return await read_all(fetcher, keys[number])

    assert await together(*(partial(read_later, n) for n in range(12))) == contents(12)
    assert origin.batches == [keys[:1], keys[1:2], keys[2:]]


async def test_guesses_fill_whole_batches_and_never_hold_up_a_reader(
    context, origin, batched, clock
):
    origin.speculative_batches = 1
    fetcher, keys = Fetcher(origin, context), list(map(batched, contents(351)))
    await fetcher.prefetch(keys[:350])
    await trio.sleep(0.5)
    assert await read_all(fetcher, keys[350]) == b"0350"
    assert trio.current_time() == 1.5
    await trio.sleep(10)
    assert [len(batch) for batch in origin.batches] == [100, 1, 100, 100, 50]
    assert all(map(fetcher.is_local, keys))


async def test_a_reader_asks_again_for_a_guess_that_is_overdue(fetcher, origin, batched, clock):
    keys, usual = list(map(batched, contents(3))), origin.fetch_batch

    async def stall_on_guesses(asked, receiver):
        if len(asked) > 1:
            await trio.sleep_forever()
        await usual(asked, receiver)

    origin.fetch_batch = stall_on_guesses
    await fetcher.prefetch(keys)
    await trio.sleep(0.5)
    assert await together(*[partial(read_all, fetcher, keys[1])] * 2) == [b"0001"] * 2
    assert (trio.current_time(), origin.batches) == (3, [keys[1:2]])


async def test_a_reader_of_a_guess_waits_only_for_its_own_blob(fetcher, origin, clock):
    names = [origin.add(each, by_name=True) for each in contents(9)]

    async def one_by_one(asked, receiver):
        for name in asked:
            await trio.sleep(0.25)
            receiver.add(name, origin.blobs[name])

    origin.fetch_batch, origin.has_streams = one_by_one, False
    await fetcher.prefetch(names)
    await trio.sleep(0.1)
    assert await read_all(fetcher, names[1]) == b"0001"
    assert trio.current_time() == 0.5


@pytest.mark.parametrize("size", [4, 100_000, 3 * MIB])
async def test_a_guess_that_the_cache_has_lost_is_asked_for_again_before_its_batch_ends(
    context, fetcher, origin, size, monkeypatch, clock
):
    blobs = [noise(size, number) for number in range(9)]
    names = [origin.add(each, by_name=True) for each in blobs]

    async def one_by_one(asked, receiver):
        for name in asked:
            await trio.sleep(0.25)
            receiver.add(name, origin.blobs[name])

    origin.fetch_batch, origin.has_streams = one_by_one, False
    monkeypatch.setattr(context.cache, "put_nowait", lambda _: None)  # As on a full disk.
    await fetcher.prefetch(names)
    await trio.sleep(0.3)
    assert await read_all(fetcher, names[0]) == blobs[0]
    assert trio.current_time() < 0.25 * len(names)


async def test_a_failed_guess_is_left_for_its_reader(fetcher, origin, batched, clock):
    key, origin.faults = batched(b"data"), [UnavailableError("busy")]
    await fetcher.prefetch([key])
    await trio.sleep(TIMEOUT)
    assert (len(origin.batches), fetcher.is_local(key)) == (1, False)
    assert await read_all(fetcher, key) == b"data"


async def test_a_missing_blob_fails_alone_and_at_once(fetcher, origin, batched, clock):
    here, gone = batched(b"here"), batched(b"gone")
    del origin.blobs[gone]
    found, lost = await together(*(partial(read_all, fetcher, key) for key in (here, gone)))
    assert (found, type(lost), trio.current_time()) == (b"here", NotFoundError, 2)


async def test_a_reader_does_not_fail_by_a_guess_in_its_batch(fetcher, origin, batched, clock):
    good, bad = batched(b"good"), batched(b"bad")
    origin.faults = [CasError("the server cannot send one of them")]
    await fetcher.prefetch([good, bad])
    await trio.sleep(0.5)
    assert await read_all(fetcher, good) == b"good"
    assert origin.batches == [[good, bad], [good]]


async def test_wrong_bytes_are_neither_served_nor_kept(fetcher, origin, batched, clock):
    key = batched(b"right")
    origin.blobs[key] = b"wrong"
    with pytest.raises(CorruptError, match="mismatch"):
        await read_all(fetcher, key)
    assert (len(origin.batches), fetcher.is_local(key)) == (2, False)


async def test_an_origin_of_names_cannot_do_without_a_check(context, monkeypatch, clock):
    monkeypatch.delattr(MemoryOrigin, "check_for")
    origin = MemoryOrigin()
    with pytest.raises(NotImplementedError):
        await read_all(Fetcher(origin, context), origin.add(b"data", by_name=True))


@pytest.mark.parametrize(("seconds", "outcome"), [(TIMEOUT - 10, bytes), (1000, TimedOutError)])
async def test_an_outage_is_waited_out_up_to_the_timeout(
    fetcher, origin, batched, seconds, outcome, clock
):
    async def end_outage():
        await trio.sleep(seconds)
        origin.faults.clear()

    async def read():
        try:
            return await read_all(fetcher, batched(b"data"))
        finally:
            assert trio.current_time() <= TIMEOUT

    origin.faults = [UnavailableError("down")] * 1000
    assert type((await together(read, end_outage))[0]) is outcome


async def test_batching_comes_back_after_one_refusal(fetcher, origin, clock):
    first, *keys = map(origin.add, contents(1000))
    origin.faults = [BatchTooLargeError("no")]
    assert await read_all(fetcher, first) == b"0000"
    await fetcher.prefetch(keys)
    await trio.sleep(100)
    assert all(map(fetcher.is_local, keys))
    assert len(origin.batches) + len(origin.servers[0].offsets) < 30


async def test_a_real_limit_is_tried_ever_more_rarely(fetcher, origin, clock):
    origin.faults = [BatchTooLargeError("no batches here")] * 1000
    for data in contents(500):
        assert await read_all(fetcher, origin.add(data)) == data
    assert 2 < len(origin.batches) < 10


async def test_the_guesses_of_a_refused_batch_go_again_in_smaller_ones(fetcher, origin, clock):
    origin.faults = [BatchTooLargeError("too large")]
    await fetcher.prefetch(map(origin.add, contents(100)))
    await trio.sleep(10)
    assert [len(batch) for batch in origin.batches] == [100, 50, 50]


@pytest.mark.parametrize("has_streams", [False, True])
async def test_a_guess_is_told_its_real_size(fetcher, origin, has_streams, clock):
    origin.has_streams, sizes = has_streams, {}
    name = origin.add(bytes(300_000), by_name=True)
    await fetcher.prefetch([name], guess := Guess(sizes.__setitem__))
    await guess.wait()
    assert sizes == {name: 300_000}


async def test_offline_nothing_is_asked_for_and_that_is_said_once(
    context, fetcher, origin, add, clock
):
    context.offline, key = True, add(b"data")
    await fetcher.prefetch([key])
    with pytest.raises(OfflineError) as caught:
        await read_all(fetcher, key)
    assert str(caught.value).count("is not in the cache") == 1
    assert origin.batches == origin.servers[0].offsets == []


async def test_an_old_entry_is_fetched_from_the_newest_origin(context, clock):
    old, new = MemoryOrigin(), MemoryOrigin()
    held_by_the_kernel, key = fetcher_for(old, context), new.add(b"unchanged")
    fetcher_for(new, context)
    assert await read_all(held_by_the_kernel, key) == b"unchanged"


async def test_a_renewal_that_waited_out_an_outage_does_not_put_off_the_next(
    fetcher, origin, clock
):
    async def ask(_):
        if trio.current_time() < 20:
            raise UnavailableError("down")
        return True

    origin.renew = lambda _: retrying(ask, TIMEOUT, "the API")
    for data in contents(2):
        origin.faults = [DeniedError("expired")]
        assert await read_all(fetcher, origin.add(data)) == data
