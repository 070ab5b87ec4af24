"""Clones in a daemon: the one that it is, or those of its config, which have daemons of theirs."""

import logging
import os
import signal
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from subprocess import DEVNULL
from typing import TYPE_CHECKING

import trio

from cas.errors import CasError, explained
from cas.sources.registry import REPOSITORY
from cas.util.threads import run_blocking
from fsmount.config.clones import ConfiguredClone
from fsmount.daemon.control import Message, ask
from fsmount.daemon.mounts import find_mount
from fsmount.settings import MountPlan
from fsmount.workspace.workspace import Workspace

if TYPE_CHECKING:
    from fsmount.clone.session import CloneSession

log = logging.getLogger(__name__)

_FIRST_WAIT_SECONDS = 5.0
_EXIT_SECONDS = 30.0
_FIRST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 300.0
_FOR_SYSTEMD = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID")


async def cloning(plan: MountPlan, workspace: Workspace) -> "CloneSession | None":
    """Before the workspace is opened."""
    if plan.clone and plan.writable:
        from fsmount.clone.session import CloneSession

        session = CloneSession(
            await run_blocking(plan.writable.resolve), plan.mount_point, plan.clone
        )
        workspace.own_kinds[REPOSITORY] = session.new_source
        return session
    state = plan.writable and plan.writable / "clone/state.json"
    if state is not None and await run_blocking(state.exists):
        raise CasError(f"{plan.writable} holds a clone; mount it with 'fsmount clone'")
    workspace.on_clones = _Children(plan, workspace.context.nursery).become
    return None


class _Children:
    """Keeps each clone of a config mounted, for as long as it is listed and we run."""

    def __init__(self, plan: MountPlan, nursery: trio.Nursery) -> None:
        self._plan = plan
        self._nursery = nursery
        self._running: dict[str, tuple[ConfiguredClone, trio.CancelScope, trio.Event]] = {}

    async def become(self, clones: Mapping[str, ConfiguredClone]) -> None:
        for name, (clone, scope, has_ended) in list(self._running.items()):
            if clones.get(name) != clone or has_ended.is_set():
                scope.cancel()
                await has_ended.wait()
                del self._running[name]
        tried = []
        for name in clones.keys() - self._running.keys():
            self._running[name] = clones[name], trio.CancelScope(), trio.Event()
            tried.append(trio.Event())
            self._nursery.start_soon(self._keep, name, tried[-1])
        with trio.move_on_after(_FIRST_WAIT_SECONDS):
            for each in tried:
                await each.wait()

    async def _keep(self, name: str, was_tried: trio.Event) -> None:
        (clone, scope, has_ended), pause = self._running[name], _FIRST_PAUSE_SECONDS
        with scope:
            while True:
                try:
                    daemon = await self._start(name, clone)
                except (CasError, OSError) as error:
                    log.warning("the clone %s is not mounted: %s", name, explained(error))
                    was_tried.set()
                else:
                    was_tried.set()
                    await _own(daemon)
                    if not await run_blocking(partial(find_mount, clone.mount_point)):
                        break  # It has not crashed, but was unmounted.
                await trio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        has_ended.set()

    async def _start(self, name: str, clone: ConfiguredClone) -> int:
        """Returns a descriptor of its daemon, which may be left from an earlier one of us."""
        plan, access = self._plan, self._plan.access
        command = [sys.executable, "-P", "-m", "fsmount", "clone", f"--config={plan.config}"]
        command += [f"--cache-dir={access.cache_dir}", f"--timeout={access.timeout:f}"]
        command += [f"--max-inodes={plan.max_inodes}"]
        command += ["--offline"] * access.offline + ["--allow-other"] * plan.allow_other
        done = await trio.run_process(
            [*command, "--", name],
            env={key: value for key, value in os.environ.items() if key not in _FOR_SYSTEMD},
            cwd="/",
            stdout=DEVNULL,
            capture_stderr=True,
            check=False,
        )
        with trio.CancelScope(shield=True):
            status = await run_blocking(partial(_status_at, clone.mount_point))
        if not status:
            raise CasError(done.stderr.decode(errors="replace").strip().removeprefix("fsmount: "))
        return os.pidfd_open(status["pid"])


def _status_at(path: Path) -> Message | None:
    mount = find_mount(path)
    return ask(mount, {"command": "status"}) if mount else None


async def _own(daemon: int) -> None:
    """Waits for it to end, and ends it if we are cancelled first."""
    try:
        await trio.lowlevel.wait_readable(daemon)
    finally:
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(daemon, signal.SIGTERM)
        with trio.CancelScope(deadline=trio.current_time() + _EXIT_SECONDS, shield=True):
            await trio.lowlevel.wait_readable(daemon)
        os.close(daemon)
