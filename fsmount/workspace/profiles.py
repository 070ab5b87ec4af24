"""A mount's `--profile` and `--record`, from before it is mounted until it has gone."""

import logging
import os
import stat
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from cas.errors import CasError, InputError
from cas.fetching.context import FetchContext
from cas.util.durable import replacing
from cas.util.text import format_size, read_saved_text
from cas.util.threads import run_to_end
from fsmount.mounts.control import Message
from fsmount.plan.settings import Plan
from fsmount.view.profiles.lines import MAX_BYTES, MAX_PATHS, Line, parse_profile
from fsmount.view.profiles.recording import Recording
from fsmount.view.profiles.replay import Outcome, Replay
from fsmount.view.view import View

log = logging.getLogger(__name__)


def read_profiles(plan: Plan, is_resumed: bool = False) -> tuple[Path | None, list[Line]]:
    """Returns the file to record to, and the lines to replay. Blocks on the disk."""
    record, lines = plan.record and _checked_destination(plan.record, plan.mount_point), []
    whole = [("", plan.profile)] if plan.profile else []
    for source, path in (*whole, *plan.source_profiles):
        is_first_run = Path(os.path.realpath(path)) == record and not path.exists()
        if not is_first_run:
            below = (os.fsencode(source),) if source else ()
            lines += parse_profile(read_saved_text(path, MAX_BYTES), path, below)
    if record and is_resumed:  # What is left of the job would pass for all of it.
        log.warning("the recording was lost with the daemon, so %s is left as it is", record)
    return None if is_resumed else record, lines


class Profiles:
    """Replays the profiles that a mount was given, and saves the one that it records."""

    def __init__(
        self, record: Path | None, lines: list[Line], view: View, context: FetchContext
    ) -> None:
        self._record = record
        self._view = view
        self._replay: Replay | None = None
        self._ended = trio.Event()
        if self._record:
            view.recording = Recording()
        if lines and not context.offline:
            # The other half is for what the job reads besides.
            self._replay = Replay(view.listings, context.cache, context.cache.size // 2)
            view.is_following_profile = True
            context.nursery.start_soon(self._run, self._replay, lines)

    async def _run(self, replay: Replay, lines: list[Line]) -> None:
        await replay.run(self._view.root, lines)
        self._view.is_following_profile = False
        self._ended.set()

    def _log(self, outcome: Outcome) -> None:
        amount = f"{outcome.files:,} files, {format_size(outcome.bytes)}"
        log.info("fetched for the profile: %s; %d lines matched nothing", amount, outcome.unmatched)
        if outcome.first_failure:
            log.warning("a part of the profile is left out: %s", outcome.first_failure)
        if outcome.is_cut_short:
            log.warning("the profile takes over half of the cache, so a part of it is left out")

    def status(self) -> Message:
        status: Message = {"record": str(self._record)} if self._record else {}
        if self._replay:
            outcome = self._replay.outcome
            is_whole = not outcome.failures and not outcome.is_cut_short
            state = "fetched" if is_whole else "partly fetched"
            status["profile"] = {
                "state": state if self._ended.is_set() else "fetching",
                "files": outcome.files,
                "bytes": outcome.bytes,
                "unmatched_lines": outcome.unmatched,
            }
        return status

    async def end_recording(self, *, has_failed: bool) -> None:
        """Saves the recording. A failed or idle job does not replace an earlier one's."""
        recording, self._view.recording = self._view.recording, None
        if recording is None or self._record is None:
            return
        if recording.is_full:
            log.warning("only the first %d paths are recorded", MAX_PATHS)
        may_replace = len(recording) > 0 and not has_failed
        await run_to_end(partial(_save, recording, self._record, may_replace=may_replace))

    async def while_mounted(self) -> None:
        """Logs how the replay went, now that there is a log, and saves at the end."""
        try:
            if self._replay:
                await self._ended.wait()
                self._log(self._replay.outcome)
            await trio.sleep_forever()
        finally:
            try:
                await self.end_recording(has_failed=False)
            except CasError as error:
                log.error("%s", error)


def _checked_destination(path: Path, mount_point: Path) -> Path:
    real = Path(os.path.realpath(path))
    if real.is_relative_to(mount_point):
        raise InputError(f"cannot record to {path}: it is inside the mount point")
    if path.exists() and not real.is_file():
        raise InputError(f"cannot record to {path}: it is not a regular file")
    if not real.parent.is_dir():
        raise InputError(f"cannot record to {path}: the directory {real.parent} does not exist")
    if not all(os.access(each, os.W_OK) for each in (real.parent, real) if each.exists()):
        raise InputError(f"cannot record to {path}: it may not be written")
    return real


def _save(recording: Recording, path: Path, *, may_replace: bool) -> None:
    try:
        if not may_replace and path.exists() and path.stat().st_size:
            log.info("%s is left as it is, as the job failed or touched nothing", path)
            return
        with replacing(path) as file:
            with suppress(FileNotFoundError):
                os.fchmod(file.fileno(), stat.S_IMODE(path.stat().st_mode))
            file.write(recording.text())
    except OSError as error:
        raise CasError(f"cannot record to {path}: {error.strerror}") from None
