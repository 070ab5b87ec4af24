"""The daemon's dealings with its keeper, which `fsmount/keeper/main.py` describes."""

import logging
import os
import select
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import trio

from cas.errors import CasError
from cas.fetching.ledger import Ledger
from cas.util.threads import run_blocking
from fsmount.keeper.link import Link, keeper_command
from fsmount.logs import log_file
from fsmount.mounts.control import new_socket_path
from fsmount.mounts.table import Mount, detach, how_to_detach, list_mounts
from fsmount.plan.encoding import digest_of_command, encode_plan
from fsmount.sockets import listen_at

if TYPE_CHECKING:
    from fsmount.fs.handover.inheritance import Inheritance
    from fsmount.fs.kind import MountKind
    from fsmount.fs.pages.channel import PageChannel

log = logging.getLogger(__name__)

# Among the ledger's constants.
PLAN, COMMAND, MOUNT = "plan", "command", "mount"
JOURNALS = "first journal", "second journal"  # Among the files that are held.
OWN_FILES = ("device", "listener", *JOURNALS)  # The others are the ledger's.

_MOST_KEEPERS = 5
_UNMOUNT_SECONDS = 20.0


def resuming_command(program: list[str]) -> list[str]:
    return [*program, "resume"]


def this_program() -> list[str]:
    return [sys.executable, "-P", "-m", "fsmount"]


class Keeping:
    """What the keeper holds for the next daemon. A mount without a journal has no use for it."""

    def __init__(
        self,
        link: Link | None,
        values: dict[str, Any] | None = None,
        files: dict[str, int] | None = None,
        past: "Inheritance | None" = None,
    ) -> None:
        """A first daemon has only a `link`, and that only in the foreground, to its parent."""
        self._link = link
        self.values = values or {"restarts": 0, "crashes": 0, "is_foreground": link is not None}
        self.files = files or {}
        self.past = past
        self.ledger = past.ledger if past else Ledger()
        self.ledger.outlives_us = self.is_kept = past is not None
        self.is_foreground: bool = self.values["is_foreground"]
        self.restarts: int = self.values["restarts"]
        self.crashes: int = self.values["crashes"]
        self.was_asked_for = False  # Whether `fsmount restart` has started this daemon.
        self.keeper_pid = os.getppid() if link else None
        self._is_stopping = self._has_begun = False
        self.has_tried = trio.Event()  # To start a keeper.

    @property
    def has_device(self) -> bool:
        return "device" in self.files

    def hold(self, values: dict[str, Any], **files: int) -> None:
        self.values |= values
        self.files |= files
        self._send("hold", self.values, files)

    def _send(
        self, verb: str, values: dict[str, Any] | None = None, files: dict[str, int] | None = None
    ) -> None:
        if self._link:
            self._link.send(verb, values, files)

    async def run(self, pages: "PageChannel") -> None:
        """Has the keeper store pages, and starts one whenever there is none."""
        for _ in range(_MOST_KEEPERS):
            process = None
            try:
                if self._link is None:
                    link, process = await run_blocking(_start_keeper)
                    self._introduce(link, process.pid)
                self.has_tried.set()
                await pages.run_with(
                    lambda c, b: self._send("store", {}, {"control": c, "buffer": b})
                )
            except OSError as error:
                log.warning("the mount will not outlive this daemon: %s", error)
                break
            assert self._link
            self._link.close()
            self._link = self.keeper_pid = None
            if self.is_foreground:  # The process that was started has ended, and so do we.
                await trio.sleep_forever()
            if process:
                await run_blocking(process.wait, abandon=True)
            log.warning("the keeper has ended")
        self.has_tried.set()
        self.ledger.outlives_us = False

    def _introduce(self, link: Link, pid: int) -> None:
        self._link, self.keeper_pid = link, pid
        self._send("hold", self.values, self.files)
        if self._has_begun:
            self._send("serving")

    async def listen(self, mount: Mount, *, is_optional: bool) -> socket.socket | None:
        """Returns the control socket, on which callers wait while there is no daemon."""
        if not self.past:
            try:
                listener = await listen_at(path := new_socket_path(mount))
            except CasError as error:
                if not is_optional:
                    raise
                log.warning("no command will reach this mount: %s", error)
            else:
                self.hold({"socket": str(path)}, listener=listener.detach())
        listening = self.files.get("listener")
        return None if listening is None else socket.socket(fileno=os.dup(listening))

    def begin(self, mount: "MountKind") -> None:
        """Starts the journal. From now on, another daemon would take the place of this one."""
        if not (mount.journal and self.has_device and self._link) or self._has_begun:
            return
        plan, constants = mount.plan, self.ledger.constants
        constants[PLAN] = encode_plan(plan)
        constants.setdefault(COMMAND, digest_of_command(plan))
        journals = dict(zip(JOURNALS, mount.journal.start().descriptors, strict=True))
        values: dict[str, Any] = {"pid": os.getpid(), "command": resuming_command(this_program())}
        if not self.past:
            path, top = log_file(), self._top_mount()
            is_reachable = path and not Path(path).is_relative_to(plan.mount_point)
            values["log"] = path if is_reachable else None
            values["mounts"] = how_to_detach(top) if top and plan.descriptor is None else []
        self.hold(values, **journals, **self.ledger.descriptors)
        self._send("serving")
        self._has_begun = self.is_kept = True
        self.ledger.outlives_us = not self._is_stopping

    def _top_mount(self) -> Mount | None:
        """Returns the overlay that lies over ours, or else ours."""
        path, device, _ = self.ledger.constants[MOUNT]
        found = [m for m in list_mounts() if m.device == device and Path(path) in (m.path, m.lower)]
        return found[-1] if found else None

    def notify(self, address: str, text: str) -> None:
        if text != "STOPPING=1" or not self.ledger.outlives_us:
            self._send("notify", {"address": address, "text": text})

    def leave(self, command: list[str]) -> NoReturn:
        """Ends this process at once, for the keeper to run `command` in its place."""
        if not self.ledger.outlives_us or self._link is None:
            raise CasError("the mount is ending, or has lost its keeper")
        self._send("leaving", {"command": command})
        os._exit(0)

    def stop(self) -> None:
        """Says that the mount is meant to end with this daemon."""
        self._is_stopping, self.ledger.outlives_us = True, False
        self._send("stop")

    def end(self) -> None:
        """Has the mount cleared away, unless it outlives us. No request may be read any more."""
        if self.ledger.outlives_us and self._link:
            return
        if path := self.values.get("socket"):
            with suppress(OSError):
                os.unlink(path)
        self._send("done")
        link = self._link if self.is_kept else None
        is_unmounted = (
            link and select.select([link], [], [], _UNMOUNT_SECONDS)[0] and link.receive()
        )
        if (
            self.is_kept
            and not is_unmounted
            and self.values["mounts"]
            and (top := self._top_mount())
        ):
            with suppress(CasError):
                detach(top, lazy=True)
        for name in {"device", "listener"} & self.files.keys():
            os.close(self.files.pop(name))


def _start_keeper() -> tuple[Link, subprocess.Popen[bytes]]:
    link, theirs = Link.pair()
    command, environment = keeper_command(theirs)
    try:
        return link, subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[theirs],
            cwd="/",
            start_new_session=True,  # So that what kills the daemon's group spares it.
        )
    finally:
        os.close(theirs)
