"""Asks for the files of the groups that were chosen, in requests of a bounded length."""

import os
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import trio

from cas.tree import Guess, Prefetcher
from fsmount.view.prefetch.budget import FACTOR, Budget
from fsmount.view.prefetch.groups import Group
from fsmount.view.prefetch.prices import Prices

# A request is long enough to be worth its round trip, and short enough to follow a reader.
_REQUEST_SECONDS, _REQUEST_ROUND_TRIPS = 0.2, 4
_SHORT_ROUND_TRIPS = 2
_REQUESTS_AT_ONCE = 2
_MOST_CHOICES = 64
_MOST_UNDERESTIMATE = 4
_TRIAL_BYTES = 256 << 10


class Choice(NamedTuple):
    """The files of some types in a group, as its smallest groups from nearest to farthest."""

    types: frozenset[bytes]
    runs: Iterator[Group]
    # Is asked again later, as prices may rise. If not, it only fills up a request that is short.
    is_paid_for: Callable[[], bool]
    is_trial: bool  # If so, nothing has been read of these types, and they may be of any size.


@dataclass
class _Request:
    """Blobs that are asked for together, and the groups that they were taken from."""

    keys: dict[Prefetcher[Any], list[Hashable]] = field(default_factory=dict)
    sizes: dict[Hashable, int] = field(default_factory=dict)  # As expected.
    types: dict[Hashable, bytes] = field(default_factory=dict)
    paths: dict[Hashable, str] = field(default_factory=dict)
    runs: list[Group] = field(default_factory=list)
    size: int = 0
    is_trial: bool = False


class Sender:
    """Fetches the latest choice first, as far as the budget goes."""

    def __init__(self, prices: Prices, budget: Budget) -> None:
        self._prices, self._budget = prices, budget
        self._choices: deque[Choice] = deque(maxlen=_MOST_CHOICES)
        self._bytes_under_way = 0
        self.failed_types: set[bytes] = set()  # Those that were left when a trial was broken off.
        self._slots = trio.Semaphore(_REQUESTS_AT_ONCE)
        self._wake = trio.Event()

    @property
    def _request_seconds(self) -> float:
        return _REQUEST_SECONDS + _REQUEST_ROUND_TRIPS * self._prices.round_trip

    @property
    def _may_send(self) -> bool:
        return bool(self._choices) and self._bytes_under_way < self._prices.safe_bytes

    def start_with(self, choices: list[Choice]) -> None:
        # Trials go in a request of their own, and so are put together.
        self._choices.extendleft(sorted(choices, key=attrgetter("is_trial"))[::-1])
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
            nursery.start_soon(self._fetch, self._gather())
            self.go_on()

    def _gather(self) -> _Request:
        request, prices = _Request(), self._prices
        paid: Choice | None = None
        while self._may_send and self._budget.seconds_left > 0:
            choice, price = self._choices[0], prices.of(len(request.sizes), request.size)
            if price >= self._request_seconds:
                break
            if choice is not paid and choice.is_paid_for():
                paid = choice
            is_wanted = choice is paid or 0 < price < _SHORT_ROUND_TRIPS * prices.round_trip
            if is_wanted and request.sizes and request.is_trial != choice.is_trial:
                if choice is paid:
                    break
                is_wanted = False
            if is_wanted and (run := next(choice.runs, None)):
                request.is_trial = choice.is_trial
                self._add(request, run, choice.types)
            else:
                self._choices.popleft()
        return request

    def _add(self, request: _Request, run: Group, types: frozenset[bytes]) -> None:
        prices, budget = self._prices, self._budget
        room = min((budget.seconds_left + prices.round_trip) / prices.byte, budget.bytes_left)
        request.runs.append(run)
        directory = run.node.path
        for file_type in [each for each in run.missing if each in types]:
            if request.is_trial and file_type in self.failed_types:
                run.take(file_type, run.missing[file_type].blobs)
                continue
            usual_size, amount = prices.usual_size(file_type), run.missing[file_type]
            mean_size = (amount.size + amount.unsized * usual_size) / amount.blobs
            most = 1 + max(0, prices.safe_bytes - self._bytes_under_way) // (mean_size + 1)
            for fetcher, key, known_size, name in run.take(file_type, int(most)):
                size = usual_size if known_size is None else known_size
                if size <= room and key not in budget.under_way:
                    budget.add(key, size)
                    request.keys.setdefault(fetcher, []).append(key)
                    request.sizes[key], request.types[key] = size, file_type
                    request.paths[key] = f"{directory}/{os.fsdecode(name)}"
                    request.size += size
                    self._bytes_under_way += size
                    room -= size

    def _margin(self, request: _Request) -> float:
        """Returns by how many bytes a request may turn out larger than expected."""
        prices, budget = self._prices, self._budget
        left = max(0, budget.seconds_left) / prices.byte
        # Only a reader that uses its guesses may have all of the budget go to a surprise.
        trusted = 0 if request.is_trial else (1 - budget.wasted_share) * left
        margin = max(min(_MOST_UNDERESTIMATE * request.size, left), trusted)
        if request.is_trial:
            return min(margin + _TRIAL_BYTES, budget.bytes_left)
        return min(margin + prices.round_trip / prices.byte, budget.bytes_left)

    async def _fetch(self, request: _Request) -> None:
        prices, budget, margin = self._prices, self._budget, self._margin(request)
        arrived: dict[Hashable, int] = {}

        def note_size(key: bytes, size: int) -> None:
            if key in request.types:
                arrived[key] = size
                budget.correct(key, size)
                prices.note_size(request.types.pop(key), size)

        guess = Guess(note_size, request.size + margin)
        guess.paths = request.paths
        if request.keys:
            prices.note_start()
            for fetcher, keys in request.keys.items():
                await fetcher.prefetch(keys, guess)
            await guess.wait()
            sizes = request.sizes | arrived if guess.is_whole else arrived
            prices.note_end(len(sizes), sum(sizes.values()))
        if guess.broken_off_at and request.is_trial:
            self.failed_types.update(request.types.values())
        elif guess.broken_off_at and request.types:  # There is no telling which file it was.
            [(commonest, _)] = Counter(request.types.values()).most_common(1)
            prices.note_size(commonest, guess.broken_off_at)
            budget.note_loss(prices.of(0, min(guess.broken_off_at, margin)))
        budget.note_end(request.sizes)
        for run in () if guess.is_whole else request.runs:
            run.forget_survey()
        self._bytes_under_way -= request.size
        self._slots.release()
        self.go_on()
