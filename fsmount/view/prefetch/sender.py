"""Asks for the files of the groups that were chosen, in requests of a bounded length."""

from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Hashable, Iterator
from statistics import mode
from typing import Any, NamedTuple

import trio

from cas.tree import Guess, Listing, Prefetcher
from fsmount.view.prefetch.budget import FACTOR, Budget
from fsmount.view.prefetch.groups import Blob, Group
from fsmount.view.prefetch.prices import Prices

# A request is long enough to be worth its round trip, and short enough to follow a reader.
_REQUEST_SECONDS, _REQUEST_ROUND_TRIPS = 0.2, 4
_SHORT_ROUND_TRIPS = 2
_REQUESTS_AT_ONCE = 2
_MOST_CHOICES = 64
_MOST_UNDERESTIMATE = 4


class Choice(NamedTuple):
    """The files of some types in a group, as its smallest groups from nearest to farthest."""

    types: frozenset[bytes]
    runs: Iterator[Group]
    # Is asked again later, as prices may rise. If not, it only fills up a request that is short.
    is_paid_for: Callable[[], bool]


class Sender:
    """Fetches the latest choice first, as far as the budget goes."""

    def __init__(
        self, prices: Prices, budget: Budget, listing_of: Callable[[Group], Awaitable[Listing]]
    ) -> None:
        self._prices, self._budget, self._listing_of = prices, budget, listing_of
        self._choices: deque[Choice] = deque(maxlen=_MOST_CHOICES)
        self._bytes_under_way = 0
        self._slots = trio.Semaphore(_REQUESTS_AT_ONCE)
        self._wake = trio.Event()

    @property
    def _request_seconds(self) -> float:
        return _REQUEST_SECONDS + _REQUEST_ROUND_TRIPS * self._prices.round_trip

    @property
    def _may_send(self) -> bool:
        return bool(self._choices) and self._bytes_under_way < self._prices.safe_bytes

    def start_with(self, choices: list[Choice]) -> None:
        self._choices.extendleft(reversed(choices))
        self._wake.set()

    def go_on(self) -> None:
        """Sends more if the budget has room for a request that is worth making."""
        budget = self._budget
        most = min(FACTOR * budget.waited, self._prices.of(0, budget.window))
        if self._may_send and budget.seconds_left >= min(self._request_seconds, most / 3):
            self._wake.set()

    async def run(self, nursery: trio.Nursery) -> None:
        while True:
            await self._wake.wait()
            await self._slots.acquire()
            self._wake = trio.Event()
            blobs, runs = await self._gather()
            nursery.start_soon(self._fetch, blobs, runs)
            self.go_on()

    async def _gather(self) -> tuple[dict[Blob, bytes], list[Group]]:
        """Returns the blobs of the next request with their types, and the groups they are from."""
        prices, budget = self._prices, self._budget
        blobs, runs, price = dict[Blob, bytes](), list[Group](), 0.0
        paid: Choice | None = None
        while self._may_send and price < self._request_seconds and budget.seconds_left > 0:
            choice = self._choices[0]
            if choice is not paid and choice.is_paid_for():
                paid = choice
            is_wanted = choice is paid or 0 < price < _SHORT_ROUND_TRIPS * prices.round_trip
            if not is_wanted or (run := next(choice.runs, None)) is None:
                self._choices.popleft()
                continue
            runs.append(run)
            for file_type, blob in run.take(await self._listing_of(run), choice.types):
                size = prices.usual_size(file_type) if blob.size is None else blob.size
                # What fits no more is left out, but not a small file at the very end.
                fits = prices.of(0, size) <= budget.seconds_left + prices.round_trip
                if fits and blob.key not in budget.under_way and size < budget.bytes_left:
                    budget.add(blob.key, size)
                    price += prices.of(1, size)
                    self._bytes_under_way += size
                    blobs[blob._replace(size=size)] = file_type
        return blobs, runs

    async def _fetch(self, blobs: dict[Blob, bytes], runs: list[Group]) -> None:
        prices, budget = self._prices, self._budget
        types = {blob.key: file_type for blob, file_type in blobs.items()}
        sizes = {blob.key: blob.size or 0 for blob in blobs}
        expected = sum(sizes.values())
        # Only a reader that uses its guesses may have all of the budget go to a surprise.
        left = max(0, budget.seconds_left) / prices.byte
        margin = max(min(_MOST_UNDERESTIMATE * expected, left), (1 - budget.wasted_share) * left)
        margin += prices.round_trip / prices.byte

        arrived: dict[Hashable, int] = {}

        def note_size(key: bytes, size: int) -> None:
            if key in sizes:
                arrived[key] = size
                budget.correct(key, size)
                prices.note_size(types.pop(key), size)

        guess = Guess(note_size, expected + min(margin, budget.bytes_left))
        keys: dict[Prefetcher[Any], list[Hashable]] = defaultdict(list)
        for blob in blobs:
            keys[blob.fetcher].append(blob.key)
        if keys:
            with prices.timing():
                for fetcher, each in keys.items():
                    await fetcher.prefetch(each, guess)
                await guess.wait()
                arrived |= sizes | arrived if guess.is_whole else {}
                prices.note_arrivals(len(arrived), sum(arrived.values()))
        if guess.broken_off_at and types:  # There is no telling which file it was.
            prices.note_size(mode(types.values()), guess.broken_off_at)
            budget.note_loss(prices.of(0, min(guess.broken_off_at, margin)))
        budget.under_way.difference_update(sizes)
        for run in () if guess.is_whole else runs:
            run.forget_survey()
        self._bytes_under_way -= expected
        self._slots.release()
        self.go_on()
