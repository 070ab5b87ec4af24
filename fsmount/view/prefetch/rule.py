"""Decides what to fetch ahead, by the time that readers have waited.

A miss charges the time that it waited to every group that its file is in. A group is fetched once
that time, times `FACTOR`, covers what fetching it would probably waste.
"""

import logging
from collections import deque
from collections.abc import Hashable, Iterable, Iterator

import trio

from fsmount.view.nodes import Node
from fsmount.view.prefetch.budget import FACTOR, Budget
from fsmount.view.prefetch.groups import Group, type_of
from fsmount.view.prefetch.prices import Prices
from fsmount.view.prefetch.sender import Choice, Sender
from fsmount.view.prefetch.survey import Survey
from fsmount.view.scans import ScanDetector

log = logging.getLogger(__name__)

_FREE_MISSES = 3  # Whoever reads no more than this is sent nothing.
_FEWEST_BLOBS = 3  # Fewer are not worth a request.
_MANY_TYPES = 8  # Whoever has read so many will probably read the rare ones too.
_RARE, _RARE_BYTES = 3, 1 << 20  # The most that a rare type has, of files and of known bytes.
_SAMPLE_ENTRIES = 4096  # Among fewer, a common type could pass for a rare one.
_ENTRY_SECONDS = 1e-5  # About what looking at an entry takes.
_LONGEST_WAIT = 2.0  # A longer one is an outage, or the length of a large file.
_MOST_PENDING = 64
_SENDING_SECONDS = 0.002  # From a choice until the sender has acted on it.
# A miss is charged under its file's type, and under these.
_ANY_TYPE, _NEW_TYPE = object(), object()


class Rule:
    """Follows the readers of one source during one job."""

    def __init__(self, survey: Survey, scans: ScanDetector, prices: Prices, window: int) -> None:
        self._survey, self._scans, self._prices = survey, scans, prices
        self.budget = Budget(prices, window)
        self._most_entries = self._hurry_at = 0.0
        self._sender = Sender(prices, self.budget)
        self._types: set[bytes] = set()
        self._misses = 0
        self._uncharged = 0.0
        self._pending: deque[tuple[Node, float, bool]] = deque(maxlen=_MOST_PENDING)
        self._wake = trio.Event()
        self._chosen = trio.Event()  # It is unset while a choice is being made.
        self._chosen.set()
        self._last_path: list[bytes] = []
        self._trend = 0.0  # Below 0, the reader goes against the order of the listings.

    def expect_miss(self, node: Node, *, has_size: bool) -> bool:
        """Charges a miss as it starts, so that guesses travel beside it. Returns whether it did.

        That has to wait until the end if nothing tells how large such files are.
        """
        is_known = self._prices.has_seen(None if has_size else type_of(node.name))
        if is_known:
            self._charge_miss(node, self._prices.round_trip)
        return is_known

    def note_miss(self, node: Node, seconds: float, size: int, *, is_charged: bool) -> None:
        self._prices.note_miss(seconds, size)
        self._prices.note_size(type_of(node.name), size)
        if not is_charged:
            self._charge_miss(node, min(seconds, self._prices.round_trip))

    def _charge_miss(self, node: Node, seconds: float) -> None:
        self._misses += 1
        self.budget.note_wait(seconds)
        self.budget.make_room()
        self._charge(node, seconds, is_miss=True)

    def note_uses(self, keys: Iterable[Hashable]) -> None:
        if guessed := [key for key in dict.fromkeys(keys) if key in self.budget]:
            for key in guessed:
                self.budget.note_use(key)
            self._sender.go_on()

    def note_wait(self, node: Node, seconds: float) -> None:
        """A reader has waited for a guess that was under way."""
        # Beyond a round trip, it has mostly waited for other guesses, and only useful ones count.
        useful = (1 - self.budget.wasted_share) * min(seconds, _LONGEST_WAIT)
        self.budget.note_wait(max(min(seconds, self._prices.round_trip), useful))
        self._uncharged += seconds
        if self._uncharged >= self._prices.round_trip and type_of(node.name) in self._types:
            self._uncharged = 0.0
            self._charge(node, self._prices.round_trip, is_miss=False)

    def _charge(self, node: Node, seconds: float, *, is_miss: bool) -> None:
        self._pending.append((node, seconds, is_miss))
        if self._misses > _FREE_MISSES:
            if self._chosen.is_set():
                self._chosen = trio.Event()
            self._wake.set()

    async def wait_for_choice(self) -> None:
        if not self._chosen.is_set():
            await self._chosen.wait()
            await trio.sleep(_SENDING_SECONDS)

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._sender.run, nursery)
                while True:
                    await self._wake.wait()
                    self._wake = trio.Event()
                    await self._take_pending()
                    if not self._wake.is_set():
                        self._chosen.set()
        except Exception:
            log.exception("prefetching failed")

    async def _take_pending(self) -> None:
        latest: dict[Group, tuple[bytes, bool]] = {}
        while self._pending:
            missed, seconds, is_miss = self._pending.popleft()
            for number, node in enumerate(await self._survey.places_of(missed)):
                if (run := await self._survey.run_of(node)) is None:
                    continue
                if not number:
                    self._note_direction(node)
                is_new = (file_type := type_of(node.name)) not in self._types
                self._types.add(file_type)
                for kind in (file_type, _ANY_TYPE, *[_NEW_TYPE] * is_new):
                    run.note_wait(kind, seconds)
                if is_miss:
                    run.forget_survey()
                latest[run] = file_type, is_new
        # Surveying takes at most as long as was waited, and each miss pays for some.
        self._most_entries = max(
            self._survey.entries + self._prices.round_trip / _ENTRY_SECONDS,
            (self.budget.waited + self.budget.used) / _ENTRY_SECONDS,
        )
        self._hurry_at = trio.current_time() + self._prices.round_trip / 4
        for run, (file_type, is_new) in reversed(latest.items()):
            await self._choose_around(run, file_type, is_new=is_new)

    def _note_direction(self, node: Node) -> None:
        last, self._last_path = self._last_path, [each.name for each in node.lineage()][::-1]
        self._trend = 0.75 * self._trend + (1 if self._last_path >= last else -1)

    async def _choose_around(self, run: Group, file_type: bytes, *, is_new: bool) -> None:
        groups, paid, fillers, start = list(run.lineage()), list[Choice](), list[Choice](), None
        pending = groups[-1:] if len(self._types) >= _MANY_TYPES else []
        while pending and self._survey.entries < _SAMPLE_ENTRIES:
            await self._survey.take_turn(pending, self._prices.round_trip / 4)
        for group in groups:
            for kind in (_ANY_TYPE, file_type, *[_NEW_TYPE] * is_new):
                if await self._is_paid_for(group, kind, paid):
                    paid += self._choices(group, kind, start, is_paid_for=True)
                    break
            if group.waited(_ANY_TYPE):
                fillers += self._choices(group, file_type, start, is_paid_for=False)
            start = group.key
        self._sender.start_with(paid + fillers if paid else [])

    def _choices(
        self, group: Group, kind: object, start: object, *, is_paid_for: bool
    ) -> Iterator[Choice]:
        def is_still_paid_for() -> bool:
            return is_paid_for and self._is_affordable(group, kind, share)

        types, share = frozenset(self._types_of(group, kind)), self.budget.wasted_share
        on_trial = frozenset(each for each in types - self._types if group.missing[each].unsized)
        for some in filter(None, (types - on_trial, on_trial)):
            runs = group.runs(some, start, backwards=self._trend < 0)
            yield Choice(some, runs, is_still_paid_for, is_trial=some is on_trial)

    def _types_of(self, group: Group, kind: object) -> Iterator[bytes]:
        """Yields the types that a group lacks, of those that misses of this kind speak for."""
        if isinstance(kind, bytes):
            yield from [kind] * (kind in group.missing)
            return
        takes_rare = len(self._types) >= _MANY_TYPES
        for each, amount in group.missing.items():
            is_rare = takes_rare and group.counts[each] <= _RARE and amount.size < _RARE_BYTES
            if is_rare or (kind is _ANY_TYPE and each in self._types):
                yield each

    def _is_affordable(self, group: Group, kind: object, share: float) -> bool:
        """Goes by as much of the group as is surveyed, of which `share` may be wasted."""
        blobs = size = 0
        for file_type in self._types_of(group, kind):
            amount = group.missing[file_type]
            blobs += amount.blobs
            size += amount.size + amount.unsized * self._prices.usual_size(file_type)
        price = self._prices.of(blobs, size)
        waited = group.waited(kind, is_whole=self._scans.is_scanning_all_of(group.node))
        is_paid = share * (self._prices.round_trip + price) <= FACTOR * waited
        return is_paid and share * size <= self.budget.window

    async def _is_paid_for(self, group: Group, kind: object, chosen: list[Choice]) -> bool:
        """Surveys the group until that is clear. If it takes long, `chosen` is sent meanwhile."""
        pending = [group]
        while self._is_affordable(group, kind, self.budget.wasted_share):
            if not group.unsurveyed:
                blobs = (group.missing[each].blobs for each in self._types_of(group, kind))
                return sum(blobs) >= _FEWEST_BLOBS
            if self._survey.entries > self._most_entries and not group.is_smallest:
                break
            if trio.current_time() > self._hurry_at and not group.is_smallest:
                self._sender.start_with(chosen)
                chosen.clear()
                if self._pending:  # The reader is further on by now, and what is surveyed stays.
                    break
            await self._survey.take_turn(pending := pending or [group], self._prices.round_trip / 4)
        return False
