"""A Remote Asset server as the place that a commit's files come from, in place of their origin."""

import logging
import math
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

import trio

from cas.digest import Digest
from cas.errors import OUTAGES, CasError, NotFoundError, OfflineError, ungrouped
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher
from cas.fetching.last_known import ask_or_fall_back
from cas.fetching.retry import report_outage
from cas.sources.git.served_files import ServedFiles, Survey
from cas.util.durable import write_whole
from cas.util.tasks import SharedTasks
from cas.util.threads import run_blocking

log = logging.getLogger(__name__)

T = TypeVar("T")

_PASSED_OVER_SECONDS = 30.0


class ServerOutage:
    """Passes a server over for a while, for all the commits on it, so that only one waits."""

    def __init__(self) -> None:
        self.cause: str | None = None  # Until the server answers again.
        self._until = -math.inf

    @property
    def is_recent(self) -> bool:
        return trio.current_time() < self._until

    def note(self, error: CasError) -> None:
        if self.cause is None:
            log.warning("files come from the origin for now: %s", error)
        self.cause, self._until = str(error), trio.current_time() + _PASSED_OVER_SECONDS


class ServedCommit(Protocol):
    """One commit on one server."""

    name: str  # The server's.
    label: str  # Equal only for the same commit on the same server.
    tree: str
    blobs: Fetcher[Digest]
    falls_back: bool  # Whether the origin is asked while the server is down.
    outage: ServerOutage

    async def root(self) -> Digest:
        """Has the server fetch the commit, and returns its Directory."""

    async def wait_until_down(self) -> CasError:
        """Returns the cause, once the server does not answer."""

    def note_refusal(self, error: CasError) -> None:
        """The server answers, but not with the commit. Raises unless the origin may stand in."""


class FileServer:
    """Knows what the server has, and decides when the origin is asked after all."""

    def __init__(
        self, commit: ServedCommit, path: Path, kept: Collection[bytes], context: FetchContext
    ) -> None:
        """What the server has said is stored at `path`. The blobs `kept` are on this machine."""
        self.kept = kept
        self.name = commit.name
        self.blobs = commit.blobs
        self.files = ServedFiles()
        self.is_surveyed = False
        self.is_refused = False  # Then every file comes from the origin.
        self._commit = commit
        self._path = path
        self._context = context
        self._surveying: SharedTasks[None, None] = SharedTasks(context.nursery)
        self._has_lost_files = False

    @property
    def is_passed_over(self) -> bool:
        return self.is_refused or self._commit.outage.is_recent

    async def load(self) -> None:
        def read() -> ServedFiles | None:
            return ServedFiles.decode(self._path.read_bytes(), self._commit.label)

        with suppress(OSError):
            if files := await run_blocking(read):
                self.files, self.is_surveyed = files, True

    async def survey(self, trees: Fetcher[bytes]) -> None:
        """Asks the server about the commit, unless it has answered."""
        if not (self.is_surveyed or self.is_passed_over or self._context.offline):
            survey = partial(self._survey, trees)
            await self._surveying.join(None, partial(self.ask, survey)).wait()

    async def _survey(self, trees: Fetcher[bytes]) -> None:
        survey = Survey(trees, self.blobs)
        try:
            files = await survey.run(bytes.fromhex(self._commit.tree), await self._commit.root())
        except (*OUTAGES, OfflineError):
            raise
        except CasError as error:
            self._commit.note_refusal(error)
            self.is_refused = True
            return
        if survey.lacking:
            lack = f"lacks {survey.lacking:,} of the commit's entries"
            log.warning("%s %s, so they come from the origin", self.name, lack)
        self.files, self.is_surveyed = files, True
        with suppress(OSError):  # On a full disk, the next mount asks again.
            await run_blocking(lambda: write_whole(self._path, files.encode(self._commit.label)))

    async def ask(self, request: Callable[[], Awaitable[T]]) -> T | None:
        """Returns None if the origin is to be asked in its place."""
        if self.is_passed_over:
            return None

        async def give_up(_cause: str) -> bool:
            return True

        async def watch() -> None:
            report_outage(await self._commit.wait_until_down())

        async def watched() -> T:
            with ungrouped():
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(watch)
                    answer = await request()
                    nursery.cancel_scope.cancel()
            if not self.is_passed_over:
                self._commit.outage.cause = None
            return answer

        try:
            falls_back = self._commit.falls_back
            return await (ask_or_fall_back(watched, give_up) if falls_back else request())
        except OUTAGES as error:
            if not self._commit.falls_back:
                raise
            self._commit.outage.note(error)
        except NotFoundError as error:  # It has been asked to fetch the commit again.
            if not self._has_lost_files:
                log.warning("files that the server has lost come from the origin: %s", error)
            self._has_lost_files = True
        return None

    async def distrust(self) -> None:
        """The server's word has proved wrong, so the next mount asks it afresh."""
        with suppress(OSError):
            await run_blocking(self._path.unlink)
