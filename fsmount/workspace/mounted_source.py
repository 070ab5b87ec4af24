"""One source in a mount: resolved when it is used, and again when it has grown stale."""

import math
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import asdict, replace
from hashlib import sha256
from typing import Any, NamedTuple

from cas.cache.pins import Pin, list_pins
from cas.errors import OUTAGES, CasError
from cas.fetching.context import FetchContext
from cas.fetching.ledger import Ledger
from cas.fetching.notes import Notes, current_notes, is_replaying, noted, repeat
from cas.sources.moving import MovingDirectory
from cas.sources.registry import Kind
from cas.sources.resolver import NewSource, SourceResolver
from cas.sources.source import Revision
from cas.sources.spec import SourceSpec
from cas.tree import Directory
from cas.util.threads import run_blocking

OwnSources = Mapping[Kind, NewSource]  # What a mount makes in place of some kinds of source.

_STATE = "resolved at, is last known"


class SourceRules(NamedTuple):
    """How the sources of one mount are opened, and when they move."""

    own_sources: OwnSources
    staleness: float  # For a source that names none.
    first_wait: float  # After so many seconds without an answer, the last known revision is shown.
    moves_only_if_asked: bool
    needs_root: bool  # Whether a revision is of no use if its top cannot be listed.


class MountedSource:
    """A source, the directory that shows it, and what `status` says of it."""

    def __init__(
        self,
        name: str,
        declared: SourceSpec,
        locked: tuple[SourceSpec, str] | None,
        identity: bytes,
        context: FetchContext,
        rules: SourceRules,
        on_shown: Callable[[Revision, bool], Awaitable[None]],
    ) -> None:
        """`locked` is what a binding lock makes of `declared`, and the revision that it demands.

        `on_shown` is told of each revision, and whether the origin has just named it.
        """
        self.name = name
        self.declared = declared
        self.source = locked[0] if locked else declared
        self.locked_revision = locked[1] if locked else None
        self.rules = rules
        self._on_shown = on_shown
        self.context = context.branch()
        self.place = identity
        self.directory = MovingDirectory(
            identity, self._load, context.nursery, ledger=context.ledger, load_aside=self._aside
        )
        self.revision: Revision | None = None
        self._notes = Notes()  # Of the load that gave `revision`.
        self.pins: list[Pin] = []
        self._resolver = SourceResolver(self.source, self.context, rules.own_sources)
        self._resolved_at: float | None = None
        self._is_last_known = self._is_asked = False
        self._errors = 0
        self._last_error: str | None = None

    def pin_id(self, path: str) -> str:
        source = self.declared
        named = (source.asset.identity, source.remote and source.remote.identity, path)
        return sha256(repr(named).encode()).hexdigest()[:12]

    async def notice_pins(self) -> None:
        """Reads the source's pins. A pinned revision is left only on request."""
        found = await run_blocking(list_pins, self.context.cache)
        self.pins = [pin for pin in found if pin.id == self.pin_id(pin.path)]
        if self.revision:
            is_pinned = any(self.revision.is_named(pin.revision) for pin in self.pins)
            is_fixed = (
                self.source.is_covered or self.locked_revision is not None or self.context.offline
            )
            staleness = self.source.max_staleness or self.revision.max_staleness
            self.directory.max_staleness = (
                math.inf
                if is_fixed or is_pinned or self.rules.moves_only_if_asked
                else staleness or self.rules.staleness
            )

    @property
    def is_current(self) -> bool:
        """Whether its revision is one that the origin has named, not the last known."""
        return self.revision is not None and not self._is_last_known

    def note_error(self, message: str) -> None:
        self._errors += 1
        self._last_error = message

    async def refresh(self) -> None:
        if self.source.is_covered:
            raise CasError("it is mounted over its own source; mount it again to change it")
        self._is_asked = True
        try:
            await self.directory.refresh()
        finally:
            self._is_asked = False
        if self.revision and isinstance(self.revision.root, MovingDirectory):
            await self.revision.root.refresh()

    async def _load(self) -> Directory:
        try:
            if is_replaying():
                return await self._replay()
            if self.source.max_age is not None:  # The last known revision may be older.
                return await self._resolve()
            load_or_recall = self.directory.load_or_recall
            return await load_or_recall(
                self._resolve, self._recall, self.source, self.rules.first_wait
            )
        except CasError as error:
            self.note_error(str(error))
            self._is_last_known |= isinstance(error, OUTAGES) and self.revision is not None
            raise

    async def _resolve(self) -> Directory:
        started = time.time()
        with self.context.opening():
            revision = await self._resolver.resolve()
        await self._check(revision)
        holds_still = self.source.is_covered or (
            self.rules.moves_only_if_asked and not self._is_asked
        )
        if holds_still and self.revision:  # The last known one was shown meanwhile.
            repeat(self._notes)
            return self.revision.root
        if self.revision and self.revision.root is revision.root:
            repeat(self._notes)  # The source has kept it, whatever it has learned since.
        self.revision, self._notes = revision, current_notes()
        self._resolved_at, self._is_last_known = noted(_STATE, (started, self.context.offline))
        await self.notice_pins()
        await self._on_shown(revision, not self.context.offline)
        return revision.root

    async def _recall(self) -> Directory:
        await self._check(revision := await self._resolver.recall())
        if self.revision is None:  # Unless the origin has answered meanwhile.
            self.revision, self._notes = revision, current_notes()
            self._resolved_at, self._is_last_known = noted(_STATE, (None, True))
            await self.notice_pins()
            await self._on_shown(revision, False)
        repeat(self._notes)
        return self.revision.root

    async def _replay(self) -> Directory:
        """Opens the revision that an earlier daemon showed."""
        self.revision, self._notes = await self._resolver.resolve(), current_notes()
        self._resolved_at, self._is_last_known = noted(_STATE, (None, True))
        await self.notice_pins()
        await self._on_shown(self.revision, False)
        return self.revision.root

    async def _aside(self) -> Directory:
        """Opens an earlier revision with fetchers of its own, as ours follow the newest origin."""
        context = replace(self.context.part(current_notes()), ledger=Ledger())
        return (await SourceResolver(self.source, context, self.rules.own_sources).resolve()).root

    async def _check(self, revision: Revision) -> None:
        if (locked := self.locked_revision) is not None and not revision.is_named(locked):
            raise CasError(f"{self.source} is at {revision.id}, but locked at {locked}")
        if self.rules.needs_root:  # A root that cannot be read must not replace one that can.
            await (await revision.root.for_lookup()).list()

    def _id_of(self, pin: Pin) -> str:
        revision = self.revision
        return revision.id if revision and revision.is_named(pin.revision) else pin.revision

    def status(self) -> dict[str, Any]:
        counts = self.context.statistics
        reads = counts.cache_hits + counts.cache_misses
        if self.revision:
            state = "last known" if self._is_last_known or self.directory.last_error else "current"
        else:
            state = "failed" if self.directory.last_error else "unused"
        return {
            "source": str(self.source),
            "state": state,
            "revision": self.revision and self.revision.id,
            "tree_digest": self.revision and self.revision.tree_digest,
            "server_outage": self.revision and self.revision.server_outage,
            "age_seconds": None
            if self._resolved_at is None or self.context.offline
            else round(time.time() - self._resolved_at, 3),
            **asdict(counts),
            "hit_rate": round(counts.cache_hits / reads, 4) if reads else None,
            "pins": {pin.path or ".": self._id_of(pin) for pin in self.pins},
            "errors": self._errors,
            "last_error": self._last_error,
        }
