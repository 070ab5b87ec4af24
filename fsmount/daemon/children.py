"""The clones and outputs of a config, each of which has a daemon of its own."""

import logging
import os
import signal
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from subprocess import DEVNULL

import trio

from cas.errors import CasError, explained
from cas.util.linux import pidfd_open, pidfd_send_signal
from cas.util.threads import run_blocking
from fsmount.mounts.control import ask
from fsmount.mounts.table import find_mount
from fsmount.plan.outputs import ConfiguredOutputs
from fsmount.plan.settings import MountPlan
from fsmount.workspace.workspace import Child

log = logging.getLogger(__name__)

_FIRST_WAIT_SECONDS = 5.0
_EXIT_SECONDS = 30.0
_FIRST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 300.0
_FOR_SYSTEMD = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID")


class Children:
    """Keeps each of them mounted, for as long as it is listed and we run."""

    def __init__(self, plan: MountPlan, nursery: trio.Nursery) -> None:
        self._plan = plan
        self._nursery = nursery
        self._running: dict[str, tuple[Child, trio.CancelScope, trio.Event]] = {}

    async def become(self, children: Mapping[str, Child]) -> None:
        for name, (child, scope, has_ended) in list(self._running.items()):
            if children.get(name) != child or has_ended.is_set():
                scope.cancel()
                await has_ended.wait()
                del self._running[name]
        tried = []
        for name in children.keys() - self._running.keys():
            self._running[name] = children[name], trio.CancelScope(), trio.Event()
            tried.append(trio.Event())
            self._nursery.start_soon(self._keep, name, tried[-1])
        with trio.move_on_after(_FIRST_WAIT_SECONDS):
            for each in tried:
                await each.wait()

    async def _keep(self, name: str, was_tried: trio.Event) -> None:
        (child, scope, has_ended), pause = self._running[name], _FIRST_PAUSE_SECONDS
        with scope:
            while True:
                try:
                    daemon = await self._start(name, child)
                except (CasError, OSError) as error:
                    log.warning("%s is not mounted: %s", name, explained(error))
                    was_tried.set()
                else:
                    was_tried.set()
                    await _own(daemon)
                    if not await run_blocking(partial(find_mount, child.mount_point)):
                        break  # It has not crashed, but was unmounted.
                await trio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        has_ended.set()

    async def _start(self, name: str, child: Child) -> int:
        """Returns a descriptor of its daemon, which may be left from an earlier one of us."""
        plan, access = self._plan, self._plan.access
        words, operand, given = ["clone", f"--config={plan.config}"], name, b""
        if isinstance(child, ConfiguredOutputs):
            words, operand, given = ["outputs", "mount"], str(child.mount_point), _settings(child)
        command = [sys.executable, "-P", "-m", "fsmount", *words]
        command += [f"--cache-dir={access.cache_dir}", f"--timeout={access.timeout:f}"]
        command += [f"--max-inodes={plan.max_inodes}"]
        command += ["--offline"] * access.offline + ["--allow-other"] * plan.allow_other
        command += ["--no-prefetch"] * (not access.prefetches)
        try:
            done = await trio.run_process(
                [*command, "--", operand],
                stdin=given,
                env={key: value for key, value in os.environ.items() if key not in _FOR_SYSTEMD},
                cwd="/",
                stdout=DEVNULL,
                capture_stderr=True,
                check=False,
            )
        except trio.Cancelled:  # Its daemon may have left the command behind just now.
            if (daemon := await _daemon_at(child.mount_point)) is not None:
                await _own(daemon)
            raise
        if (daemon := await _daemon_at(child.mount_point)) is None:
            raise CasError(done.stderr.decode(errors="replace").strip().removeprefix("fsmount: "))
        return daemon


def _settings(outputs: ConfiguredOutputs) -> bytes:
    """A config of its own, as its remote may be from our command line."""
    from fsmount.plan.config_editing import with_source

    more = {"writable": str(outputs.writable), "output_service": f"unix:{outputs.socket}"}
    return os.fsencode(with_source("", "outputs", outputs.source, **more))


async def _daemon_at(path: Path) -> int | None:
    def find() -> int | None:
        with suppress(CasError, ProcessLookupError):
            if (mount := find_mount(path)) and (status := ask(mount, {"command": "status"})):
                return pidfd_open(status["pid"])
        return None

    with trio.CancelScope(shield=True):
        daemon = await run_blocking(find)
    return daemon  # noqa: RET504  # To mypy, a cancel scope may end without a result.


async def _own(daemon: int) -> None:
    """Waits for it to end, and ends it if we are cancelled first."""
    try:
        await trio.lowlevel.wait_readable(daemon)
    finally:
        with suppress(ProcessLookupError):
            pidfd_send_signal(daemon, signal.SIGTERM)
        with trio.CancelScope(deadline=trio.current_time() + _EXIT_SECONDS, shield=True):
            await trio.lowlevel.wait_readable(daemon)
        os.close(daemon)
