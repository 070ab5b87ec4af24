"""A directory that follows something which moves: a branch, a collection, a set of sources."""

import copy
import logging
import math
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack

import trio

from cas.errors import OUTAGES, CasError, OfflineError, explained
from cas.fetching.demand import current_demand
from cas.fetching.last_known import ask_or_fall_back
from cas.fetching.ledger import Ledger, Shown
from cas.fetching.notes import Notes, is_replaying, noting
from cas.tree import DEFAULT_MTIME_NS, Directory, Entry, Listing
from cas.util.tasks import SharedTasks

log = logging.getLogger(__name__)

Load = Callable[[], Awaitable[Directory]]
# Surrounds a change. It is told the new directory, and whether there are leases to revoke.
Follower = Callable[["MovingDirectory", Directory, bool], AbstractAsyncContextManager[None]]

_LEASE_SECONDS = 1.0
_LEASE_MARGIN = 0.03  # The kernel starts counting later than we do, and in whole ticks.
_RETRY_SECONDS = 1.0
_LONGEST_RETRY_SECONDS = 60.0
_READER_WAIT_SECONDS = 5.0


class Lost(Directory):
    """Stands for a revision that an earlier process showed, and that cannot be loaded again."""

    identity = b"lost"

    def __init__(self, cause: object) -> None:
        self._cause = cause

    async def list(self) -> Listing:
        cause = f"what was shown before the restart is gone ({self._cause})"
        raise CasError(f"{cause}; run 'fsmount refresh'")


class MovingDirectory(Directory):
    """Stands for one immutable directory at a time, and changes to the next atomically.

    Whoever caches an answer about it takes a `lease`. A change waits until all leases have run out
    or been revoked, and grants none meanwhile, so nobody sees old and new mixed.

    It has state, so a source must hand out one object for each `identity`. If the ledger has
    inherited that identity, the first load is a replay of the one that an earlier process made.
    """

    may_be_guessed = False

    def __init__(
        self,
        identity: bytes,
        load: Load,
        nursery: trio.Nursery,
        max_staleness: float = math.inf,
        *,
        ledger: Ledger | None = None,
        load_aside: Load | None = None,
    ) -> None:
        """`identity` names the place. Nothing is loaded until it is used.

        `load_aside` is `load` without its effects, for replaying a revision that is not shown.
        """
        self._identity = identity
        self._load = load
        self._load_aside = load_aside or load
        self._ledger = ledger or Ledger()
        self._inherited = self._ledger.claim(self, self.identity)
        self._was_inherited = self._inherited is not None
        self._notes = self._inherited.notes if self._inherited else Notes()
        self._promised_until = self._inherited.held_until if self._inherited else -math.inf
        self._loading: SharedTasks[None, None] = SharedTasks(nursery)
        self._max_staleness = max_staleness
        self._current: Directory | None = None
        self._fresh_until = -math.inf
        self._leased_until = -math.inf
        self._held_until = -math.inf
        self._follower: Follower | None = None
        self._settled = trio.Event()
        self.unlisted: Mapping[bytes, Entry] = {}  # Beside whatever it stands for.
        self._switches = trio.Lock()
        self._retry_pause = _RETRY_SECONDS
        self._is_overdue = False
        self._changed_ns = self._inherited.changed_ns if self._inherited else time.time_ns()
        self.last_error: CasError | None = None

    @property
    def max_staleness(self) -> float:
        return self._max_staleness

    @max_staleness.setter
    def max_staleness(self, seconds: float) -> None:
        if self._current is not None and math.isinf(seconds) != math.isinf(self._max_staleness):
            self._fresh_until = trio.current_time() + seconds
            if not self._switches.locked():  # The switch records it, once it is complete.
                self._record()
        self._max_staleness = seconds

    @property
    def identity(self) -> bytes:
        return b"~" + self._identity

    @property
    def mtime_ns(self) -> int:
        return DEFAULT_MTIME_NS if self._current is None else self._current.mtime_ns

    @property
    def fingerprint(self) -> bytes:
        """Whatever it stands for has a history of its own."""
        return b"~"

    @property
    def staleness(self) -> int:
        """How many of it and the moving directories that it stands for are due to be asked."""
        inner = self._current
        below = inner.staleness if isinstance(inner, MovingDirectory) else 0
        return below + (inner is not None and trio.current_time() >= self._fresh_until)

    @property
    def changed_ns(self) -> int:
        inner = self._current
        return max(self._changed_ns, inner.changed_ns if isinstance(inner, MovingDirectory) else 0)

    @property
    def loaded(self) -> Directory | None:
        inner = self._current
        return inner.loaded if isinstance(inner, MovingDirectory) else inner

    async def current(self) -> Directory:
        """The immutable directory of the moment: the last known one, if the origin is down."""
        return await (await self._inner()).current()

    async def for_lookup(self) -> Directory:
        return await (await self._inner()).for_lookup()

    @property
    def is_inherited(self) -> bool:
        """Whether it has yet to take up what an earlier process showed."""
        return self._inherited is not None

    async def resume(self) -> Directory | None:
        """Returns `loaded`, once that is what an earlier process showed. No origin is asked."""
        if self._inherited:
            await self._loading.join(None, self._reload).wait()
        if isinstance(self._current, MovingDirectory):
            await self._current.resume()
        return self.loaded

    async def replay(self, notes: Notes) -> Directory:
        """Returns what it stood for when it had these notes, and goes on showing what it does."""
        with noting(notes, is_replayed=True):
            return await self._load_aside()

    def chain(self) -> Iterator["MovingDirectory"]:
        """Yields it, and the moving directories that it stands for."""
        yield self
        if isinstance(self._current, MovingDirectory):
            yield from self._current.chain()

    @property
    def has_overlong_leases(self) -> bool:
        """Whether an earlier process gave leases for ever, and this one follows the origin."""
        return math.isinf(self._held_until) and self._max_staleness < math.inf

    def _record(self) -> None:
        assert self._current
        fresh_until = self._fresh_until - trio.current_time() + time.monotonic()
        self._promised_until = max(self._promised_until, fresh_until + _LEASE_MARGIN)
        what = self.identity, self._current.identity, self._notes, self._changed_ns
        self._ledger.put(self, Shown(*what, fresh_until, self._promised_until))

    async def _take_up(self, shown: Shown) -> None:
        directory: Directory
        try:
            with noting(shown.notes, is_replayed=True):
                directory = await self._load()
            if directory.identity != shown.content:
                raise CasError("the source has changed")
        except (*OUTAGES, OfflineError):
            raise
        except CasError as error:
            directory = Lost(error)
        now = trio.current_time()
        offset = now - time.monotonic()
        self._current, self._inherited, self.last_error = directory, None, None
        self._fresh_until = now + self.max_staleness
        if self.max_staleness < math.inf:
            self._fresh_until = min(self._fresh_until, shown.fresh_until + offset)
        self._held_until = shown.held_until + offset
        self._leased_until = now + _LEASE_SECONDS + _LEASE_MARGIN
        self._record()
        self._settle()

    async def _inner(self) -> Directory:
        if self._inherited:
            await self.resume()
        if self._current and self._ledger.is_resuming:
            return self._current
        is_stale = trio.current_time() >= self._fresh_until
        if self._current is None and is_stale:
            self._loading.join(None, self._reload)
            current_demand.get().has_waited = True
            await self._settled.wait()
        elif is_stale:
            task = self._loading.join(None, self._reload_quietly)
            if self.last_error is None and not self._is_overdue:
                current_demand.get().has_waited = True
                with trio.move_on_after(_READER_WAIT_SECONDS) as timer:
                    await task.wait_quietly()
                self._is_overdue = timer.cancelled_caught
        if self._current is None:
            raise copy.copy(self.last_error or CasError("it could not be loaded"))
        return self._current

    def leads_to(self, other: "MovingDirectory") -> bool:
        inner = self._current
        return self is other or (isinstance(inner, MovingDirectory) and inner.leads_to(other))

    def follow(self, follower: Follower) -> None:
        self._follower = follower
        if isinstance(self._current, MovingDirectory):
            self._current.follow(follower)

    def lease(self, shown: Directory | None, *, is_revocable: bool = False) -> float:
        """For how many seconds an answer that came from `shown` stays true.

        One that the follower can take back lasts as long as the content is fresh.
        """
        if self.loaded not in (shown, None) or self._switches.locked():
            return 0.0
        now = trio.current_time()
        seconds = _LEASE_SECONDS
        if self._current is not None and self.last_error is None and not self._is_overdue:
            seconds = max(0.0, min(math.inf if is_revocable else seconds, self._fresh_until - now))
        if isinstance(self._current, MovingDirectory):
            seconds = min(seconds, self._current.lease(shown, is_revocable=is_revocable))
        if is_revocable and seconds > _LEASE_SECONDS:
            self._held_until = max(self._held_until, now + seconds + _LEASE_MARGIN)
        elif seconds:
            self._leased_until = max(self._leased_until, now + seconds + _LEASE_MARGIN)
        return seconds

    async def refresh(self) -> None:
        """Ask the origin now. When this returns, every new lookup sees its answer."""
        if self._inherited:
            await self.resume()
        if self._current is None and None in self._loading:
            return await self._loading.join(None, self._reload).wait()
        if None in self._loading:  # That load may have asked before the caller's change.
            await self._loading.join(None, self._reload).wait_quietly()
        return await self._loading.join(None, self._reload).wait()

    async def load_or_recall(
        self, load: Load, recall: Load, name: object, wait: float = math.inf
    ) -> Directory:
        """Calls `load`. If nothing is shown yet, `recall` stands in for an origin that is down."""

        async def show_last_known(cause: str) -> bool:
            try:
                with noting(Notes()) as notes:
                    directory = await recall()
            except CasError:
                return False  # There is none, and the first cause is the one to tell.
            log.warning("showing what %s last was: %s", name, cause)
            with trio.CancelScope(shield=True):
                await self.switch_to(directory, notes)
            return True

        if self._current or is_replaying():
            return await load()
        return await ask_or_fall_back(load, show_last_known, wait)

    async def _reload_quietly(self) -> None:
        was_failing = self.last_error is not None
        try:
            await self._reload()
        except CasError as error:
            if not was_failing:
                log.warning("serving what was last known: %s", error)
            raise

    async def _reload(self) -> None:
        try:
            if self._inherited:
                await self._take_up(self._inherited)
                return
            with noting(Notes()) as notes:
                directory = await self._load()
            await self.switch_to(directory, notes)
        except Exception as error:
            if explained(error) is None:
                log.exception("loading a source failed")
            self.last_error = explained(error) or CasError(f"internal error: {error!r}")
            if self._current is None or self.max_staleness < math.inf:
                self._fresh_until = trio.current_time() + self._retry_pause
            if self._current is not None:
                self._retry_pause = min(2 * self._retry_pause, _LONGEST_RETRY_SECONDS)
            self._settle()
            raise self.last_error from None
        finally:
            self._is_overdue = False

    async def switch_to(self, directory: Directory, notes: Notes) -> None:
        previous = self._current
        if previous is None or previous.identity != directory.identity:
            async with self._switches, AsyncExitStack() as following:
                if self.loaded is not None:
                    await self._end_leases(directory, following)
                self._current, self._notes = directory, notes
                self._changed_ns = time.time_ns()
        elif notes.answers != self._notes.answers:
            self._notes = notes
        self._fresh_until = trio.current_time() + self.max_staleness
        self._record()  # With no await since the follower ended, so nobody has seen the change.
        self._retry_pause = _RETRY_SECONDS
        self.last_error = None
        self._settle()

    async def _end_leases(self, new: Directory, following: AsyncExitStack) -> None:
        if self._was_inherited:
            self._follower = self._follower or self._ledger.follower
        is_held = self._held_until > trio.current_time() + _LEASE_SECONDS
        if self._follower:
            await following.enter_async_context(self._follower(self, new, is_held))
        if not is_held:
            await trio.sleep_until(self._held_until)
        await trio.sleep_until(self._leased_until)

    def _settle(self) -> None:
        self._settled.set()
        self._settled = trio.Event()

    async def list(self) -> Listing:
        return await (await self.current()).list()

    async def find_unlisted(self, name: bytes) -> Entry | None:
        return await (await self.current()).find_unlisted(name)

    def is_local(self) -> bool:
        return False
