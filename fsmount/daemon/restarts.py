"""Answers `fsmount restart`: the old daemon tries the new program out, and then leaves."""

import os
import subprocess
from typing import NoReturn

import trio

from cas.errors import CasError
from fsmount.daemon.keeping import JOURNALS, Keeping, resuming_command
from fsmount.fs.handover.files import JournalFiles
from fsmount.fs.handover.journal import sources_frame
from fsmount.fs.kind import MountKind
from fsmount.keeper.link import Link
from fsmount.mounts.control import Message

_TRIAL_SECONDS = 40.0


class Restarts:
    """The request names the daemon to replace. Its caller asks again, and so reaches the next."""

    def __init__(self, mount: MountKind, keeping: Keeping) -> None:
        self._mount = mount
        self._keeping = keeping
        self._restarting = trio.Lock()

    async def answer(self, pid: int, program: list[str]) -> Message:
        if pid != os.getpid():
            return await self._outcome()
        if self._mount.journal is None:
            return {"is_unsupported": True}
        if self._mount.plan.record and not self._keeping.restarts:
            raise CasError("its recording would be lost; unmount it instead")
        if not self._mount.journal.is_whole or self._keeping.keeper_pid is None:
            raise CasError("it has no keeper; see the log")
        return await self._hand_over(program)

    async def _hand_over(self, program: list[str]) -> NoReturn:
        async with self._restarting:
            command = [*resuming_command(program), "--asked"]
            await self._try_out(command)
            await self._mount.content.dating.recorder.save_all()
            await self._mount.content.workspace.context.cache.flush()
            self._keeping.leave(command)

    async def _try_out(self, command: list[str]) -> None:
        """Has the new program open our revisions, with a journal of its own and no mount."""
        link, theirs = Link.pair()
        journal, ledger = JournalFiles(), self._keeping.ledger
        try:
            journal.replace([sources_frame(ledger)])
            files = dict(zip(JOURNALS, journal.descriptors, strict=True)) | ledger.descriptors
            link.send("inherit", self._keeping.values, files)
            with trio.fail_after(_TRIAL_SECONDS):
                done = await trio.run_process(
                    [*command, "--trial"],
                    stdin=theirs,
                    stdout=subprocess.DEVNULL,
                    capture_stderr=True,
                    check=False,
                    cwd="/",
                )
        except OSError as error:
            raise _refusal(f"cannot run {command[0]}: {error.strerror}") from None
        except trio.TooSlowError:
            raise _refusal(f"it did not start within {_TRIAL_SECONDS:g} s") from None
        finally:
            journal.close()
            link.close()
            os.close(theirs)
        if done.returncode:
            said = done.stderr.decode(errors="replace").splitlines()
            raise _refusal(
                said[-1].removeprefix("fsmount: ") if said else f"status {done.returncode}"
            )

    async def _outcome(self) -> Message:
        if not self._keeping.was_asked_for:
            raise CasError("the new daemon failed, and one like the old serves on; see the log")
        plan, workspace = self._mount.plan, self._mount.content.workspace
        if plan.config and not plan.writable:
            try:
                await workspace.reload()
            except CasError as error:
                return {"warning": f"its sources stay as they were: {error}"}
            assert self._mount.journal
            self._mount.journal.start()  # Only now does it have the settings that are in force.
        return {}


def _refusal(cause: str) -> CasError:
    return CasError(f"the old daemon serves on, as a new one cannot start: {cause}")
