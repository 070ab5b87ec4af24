"""Connections to a repository over HTTP that stay open from one batch of blobs to the next.

Each `git fetch` connects, logs in and asks what the server can do before it asks for anything. So
we keep git's own HTTP helper running, and speak to the server through it: the user's proxies,
certificates and credentials apply as ever. gitremote-helpers(7) calls this `stateless-connect`, and
does not promise that it will stay, so `git fetch` takes over whenever it fails.
"""

import math
import select
import subprocess
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from cas.sources.git import packets, program
from cas.util.threads import run_blocking

_IDLE_SECONDS = 20.0  # Below the time for which servers and routers remember a connection.
_MOST_IDLE = 16  # To all repositories together, as each is two processes.
_SHORTEST_SILENCE, _LONGEST_SILENCE = 1.0, 30.0
_FIRST_REST, _LONGEST_REST = 10.0, 3600.0
_HANG_UP_SECONDS = 0.5
_COMMAND = ("git", "remote-http", "origin")  # It speaks HTTPS too.
# A token may expire while a connection holds it, which is no reason to erase the user's login. So
# the user's credential helpers are put behind one that passes on all else, without these settings.
_PASS_ON = (
    "!f() { export GIT_CONFIG_COUNT=$((GIT_CONFIG_COUNT - 3)); "
    'case "$1" in get) git credential fill;; store) git credential approve;; esac; }; f'
)
_NEVER_ERASING = (
    ("credential.helper", ""),
    ("credential.helper", _PASS_ON),
    ("credential.useHttpPath", "true"),  # The user's choice of helper may depend on the path.
)


class _Connection:
    """One helper. It lasts until `scope` is cancelled or runs out."""

    def __init__(self, helper: subprocess.Popen[bytes]) -> None:
        assert helper.stdin
        assert helper.stdout
        self.scope = trio.CancelScope()
        self._helper = helper
        self._requests, self._answers = helper.stdin, helper.stdout
        self._offered: Mapping[bytes, bytes] | None = None

    def hang_up(self) -> None:
        """Blocks. A kill would also end what the helper has started, such as a credential cache."""
        with suppress(BrokenPipeError, subprocess.TimeoutExpired):
            self._requests.close()
            self._helper.wait(_HANG_UP_SECONDS)

    def _send(self, data: bytes) -> None:
        self._requests.write(data)
        self._requests.flush()

    def _answers_within(self, seconds: float) -> bool:
        (answers := select.poll()).register(self._answers, select.POLLIN)
        return bool(answers.poll(1000 * min(max(seconds, _SHORTEST_SILENCE), _LONGEST_SILENCE)))

    def download(
        self, ids: Sequence[bytes], pack: Path, advance: Callable[[int], object], timeout: float
    ) -> None:
        """Blocks."""
        is_reused = self._offered is not None
        if self._offered is None:
            self._send(b"stateless-connect git-upload-pack\n")
            if self._answers.readline() != b"\n":
                raise packets.ProtocolError
            self._offered = packets.read_capabilities(self._answers)
        self._send(packets.fetch_request(ids, self._offered))
        # After a change of network it may be dead without a word. Leave time for a new one.
        if is_reused and not self._answers_within(timeout / 10):
            raise TimeoutError
        with pack.open("wb") as file:
            for piece in packets.read_pack(self._answers):
                advance(file.write(piece) or 1)


_all_idle: trio.lowlevel.RunVar[dict[_Connection, "Connections"]] = trio.lowlevel.RunVar("idle")


def _idle() -> dict[_Connection, "Connections"]:
    """Of the whole process, oldest first, with their owners."""
    _all_idle.set(idle := _all_idle.get({}))
    return idle


class Connections:
    """Those to one repository: as many as there are requests at a time."""

    def __init__(self, nursery: trio.Nursery, timeout: float) -> None:
        self._nursery = nursery
        self._timeout = timeout
        self._rest, self._rests_until = _FIRST_REST, -math.inf

    @property
    def are_resting(self) -> bool:
        return trio.current_time() < self._rests_until

    def rest(self) -> None:
        """For when `git fetch` has done better. If that goes on, the rests get longer."""
        if not self.are_resting:  # Batches that fail together count once.
            self._rests_until = trio.current_time() + self._rest
            self._rest = min(2 * self._rest, _LONGEST_REST)

    async def download(
        self,
        ids: Sequence[bytes],
        pack: Path,
        env: Mapping[str, str],
        advance: Callable[[int], object],
    ) -> bool:
        """Writes an unchecked pack, or returns false. `advance` is called in a worker thread."""
        reused = self._take_idle()
        connection = reused or await self._nursery.start(self._keep, env)
        assert isinstance(connection, _Connection)
        download = partial(connection.download, ids, pack, advance, self._timeout)
        try:
            await run_blocking(download, abandon=True)
        except BaseException as error:
            for each in (connection, *self._own_idle()):  # They will have fared no better.
                each.scope.cancel()
            if isinstance(error, packets.ProtocolError | OSError):
                return False
            raise
        if reused:
            self._rest = _FIRST_REST
        connection.scope.deadline = trio.current_time() + _IDLE_SECONDS
        _idle()[connection] = self
        for oldest in list(_idle())[:-_MOST_IDLE]:
            oldest.scope.cancel()
        return True

    def _own_idle(self) -> list[_Connection]:
        own = (each for each, owner in _idle().items() if owner is self)
        return [each for each in own if not each.scope.cancel_called]

    def _take_idle(self) -> _Connection | None:
        if not (own := self._own_idle()):
            return None
        del _idle()[connection := own[-1]]
        connection.scope.deadline = math.inf
        return connection

    async def _keep(
        self, env: Mapping[str, str], task_status: trio.TaskStatus[_Connection]
    ) -> None:
        env = program.environment(None, _NEVER_ERASING, base=env)
        async with program.started(_COMMAND, env, given=None) as helper:
            connection = _Connection(helper)
            try:
                with connection.scope:
                    task_status.started(connection)
                    await trio.sleep_forever()
            finally:
                if _idle().pop(connection, None):
                    with trio.CancelScope(shield=True):
                        await run_blocking(connection.hang_up)
