"""The children of a config: those of its sources that have a mount and a daemon of their own."""

import logging
import os
import signal
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from subprocess import DEVNULL

import trio

from cas.errors import CasError, explained
from cas.fetching.context import FetchContext
from cas.fetching.ledger import Ledger
from cas.util.linux import pidfd_open, pidfd_send_signal
from cas.util.threads import run_blocking
from fsmount.mounts.control import ask
from fsmount.mounts.table import find_mount
from fsmount.plan.settings import SETTINGS, Plan

log = logging.getLogger(__name__)

_FIRST_WAIT_SECONDS = 5.0
_EXIT_SECONDS = 30.0
_FIRST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 300.0
# A change of these is no reason to unmount a child under its users.
_FOR_THE_NEXT_START = "profile", *(name for name, each in SETTINGS.items() if each.is_inherited)


@dataclass
class _Child:
    """A child that is being kept mounted."""

    plan: Plan
    error: str | None = None  # Why the last attempt to mount it failed.
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    was_tried: trio.Event = field(default_factory=trio.Event)
    has_ended: trio.Event = field(default_factory=trio.Event)


class Children:
    """Keeps each child mounted, for as long as it is listed and we run."""

    def __init__(self, context: FetchContext) -> None:
        self._nursery, self._ledger = context.nursery, context.ledger
        self._running: dict[str, _Child] = {}

    def error_of(self, name: str) -> str | None:
        return self._running[name].error if name in self._running else None

    async def become(self, plans: Mapping[str, Plan]) -> None:
        for name, child in list(self._running.items()):
            if name in plans:
                later = {each: getattr(plans[name], each) for each in _FOR_THE_NEXT_START}
                child.plan = replace(child.plan, **later)
            if plans.get(name) != child.plan or child.has_ended.is_set():
                child.scope.cancel()
                await child.has_ended.wait()
                del self._running[name]
        new = {name: _Child(plans[name]) for name in plans.keys() - self._running.keys()}
        self._running |= new
        for name, child in new.items():
            self._nursery.start_soon(_keep, name, child, self._ledger)
        with trio.move_on_after(_FIRST_WAIT_SECONDS):
            for child in new.values():
                await child.was_tried.wait()


async def _keep(name: str, child: _Child, ledger: Ledger) -> None:
    pause = _FIRST_PAUSE_SECONDS
    with child.scope:
        while True:
            try:
                daemon = await _start(child.plan)
            except (CasError, OSError) as error:
                child.error = str(explained(error))
                log.warning("%s is not mounted: %s", name, child.error)
                child.was_tried.set()
            else:
                child.error = None
                child.was_tried.set()
                await _own(daemon, lambda: ledger.outlives_us and not child.scope.cancel_called)
                if not await run_blocking(find_mount, child.plan.mount_point):
                    break  # It has not crashed, but was unmounted.
            await trio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
    child.has_ended.set()


async def _start(plan: Plan) -> int:
    """Returns a descriptor of its daemon, which may be left from an earlier one of us."""
    from fsmount.plan.encoding import encode_plan

    try:
        done = await trio.run_process(
            [sys.executable, "-P", "-m", "fsmount", "child"],
            stdin=encode_plan(plan),
            cwd="/",
            stdout=DEVNULL,
            capture_stderr=True,
            check=False,
        )
    except trio.Cancelled:  # Its daemon may have left the command behind just now.
        if (daemon := await _daemon_at(plan.mount_point)) is not None:
            await _own(daemon)
        raise
    if (daemon := await _daemon_at(plan.mount_point)) is None:
        raise CasError(done.stderr.decode(errors="replace").strip().removeprefix("fsmount: "))
    for line in done.stderr.decode(errors="replace").splitlines():  # Said before it had a log.
        log.warning("%s", line.removeprefix("fsmount: "))
    return daemon


async def _daemon_at(path: Path) -> int | None:
    def find() -> int | None:
        with suppress(CasError, ProcessLookupError):
            if (mount := find_mount(path)) and (status := ask(mount, {"command": "status"})):
                return pidfd_open(status["pid"])
        return None

    with trio.CancelScope(shield=True):
        daemon = await run_blocking(find)
    return daemon  # noqa: RET504  # To mypy, a cancel scope may end without a result.


async def _own(daemon: int, is_spared: Callable[[], bool] = bool) -> None:
    """Waits for it to end, and ends it if we are cancelled first, unless it `is_spared`."""
    try:
        await trio.lowlevel.wait_readable(daemon)
    finally:
        if not is_spared():
            with suppress(ProcessLookupError):
                pidfd_send_signal(daemon, signal.SIGTERM)
            with trio.CancelScope(deadline=trio.current_time() + _EXIT_SECONDS, shield=True):
                await trio.lowlevel.wait_readable(daemon)
        os.close(daemon)
