"""One ssh connection to each host for the whole process, through OpenSSH's ControlMaster."""

import os
import re
import shlex
import subprocess
import tempfile
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import NamedTuple

import trio

from cas.fetching.context import FetchContext
from cas.sources.git import program
from cas.sources.git.address import SshTarget
from cas.sources.git.settings import Settings
from cas.util.threads import run_blocking

FAILED = 255  # The status of ssh itself, as opposed to that of a remote command.

_SESSIONS_AT_ONCE = 8  # Two more may be idle. Past sshd's 10 on a connection, ssh logs in again.
_LOGIN_POLL_SECONDS = 0.02
_CLOSE_SECONDS = 2
_SHORT_PLAIN_PATH = re.compile(r"/[\w/.-]{0,55}", re.ASCII)  # A socket's path has 107 bytes.
# Its input ends when we close it or are killed. Once the folder has moved, no master can start.
_KEEPER = """
trap '' HUP INT TERM
folder=$1; shift
read -r _
mv "$folder" "$folder.old"
test -S "$folder.old/socket" && "$@"
rm -rf "$folder.old"
"""


class Session(NamedTuple):
    """How to run ssh to one host."""

    command: str  # For a shell.
    target: SshTarget
    options: Sequence[str] = ()  # Ours, if the connection is.

    @property
    def variables(self) -> dict[str, str]:
        """For git."""
        command = f"{self.command} {shlex.join(self.options)}"
        return {"GIT_SSH_COMMAND": command, "GIT_SSH_VARIANT": "ssh"} if self.options else {}

    def command_line(self, *remote: str) -> list[str]:
        is_putty = re.search(r"(?i)(plink|putty)(\.exe)?\b", self.command)
        port = ["-P" if is_putty else "-p", self.target.port] if self.target.port else []
        arguments = [*self.options, *port, self.target.destination, *remote]
        return ["sh", "-c", f'{self.command} "$@"', "ssh", *arguments]

    @property
    def is_openssh(self) -> bool:
        """As git tells, by the program's name, unless it has shown itself to be."""
        return bool(self.options or re.match(r"(\S*/)?ssh(\s|$)", self.command))

    def upload_pack(self) -> list[str]:
        """Returns the command line of the server's side of a fetch, for OpenSSH."""
        path = self.target.path
        path = path.removeprefix("/") if path.startswith("/~") else path
        # Always in quotes, as git writes it and as restricted shells expect it.
        quoted = re.sub(r"['!]", r"'\\\g<0>'", path)
        session = self.with_options(*self.options, "-o", "SendEnv=GIT_PROTOCOL")
        return session.command_line(f"git-upload-pack '{quoted}'")

    def with_options(self, *options: str) -> "Session":
        return self._replace(options=options)


class _Master:
    """A socket in a folder of its own, and a process that cleans up after it, come what may."""

    def __init__(self, plain: Session, options: Sequence[str]) -> None:
        """Blocks. The first ssh to be given `self.options` becomes the master."""
        parents = (os.environ.get(name, "") for name in ("XDG_RUNTIME_DIR", "TMPDIR"))
        usable = (p for p in parents if _SHORT_PLAIN_PATH.fullmatch(p) and os.access(p, os.W_OK))
        folder = tempfile.mkdtemp(prefix="fsmount-ssh-", dir=next(usable, "/tmp"))
        self._socket = f"{folder}/socket"
        self.options = ["-S", self._socket, *options]
        end = plain.with_options("-S", f"{folder}.old/socket", "-O", "exit").command_line()
        self._keeper = subprocess.Popen(
            ["sh", "-c", _KEEPER, "fsmount-ssh", folder, *end],
            cwd="/",
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._sessions = trio.Semaphore(_SESSIONS_AT_ONCE)
        self._running = 0

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Until there is a master, one at a time, or each would log in."""
        async with self._sessions:
            is_up = partial(os.path.exists, self._socket)
            while self._running and not await run_blocking(is_up):  # noqa: ASYNC110  ssh makes it.
                await trio.sleep(_LOGIN_POLL_SECONDS)
            self._running += 1
            try:
                yield
            finally:
                self._running -= 1

    def close(self) -> None:
        """Blocks."""
        with suppress(subprocess.TimeoutExpired):
            self._keeper.communicate(timeout=_CLOSE_SECONDS)


class _Connections:
    """The masters of this process. They last until every context that has used one has ended."""

    def __init__(self) -> None:
        self._by_address: dict[tuple[str, str, str], _Master | None] = {}
        # Two names for one host may have different keys, and so be different users there.
        self._by_configuration: dict[str, _Master] = {}
        self._lock = trio.Lock()
        self._holders: set[trio.Nursery] = set()

    def hold_for(self, nursery: trio.Nursery) -> None:
        async def hold() -> None:
            try:
                await trio.sleep_forever()
            finally:
                self._holders.remove(nursery)
                if not self._holders:
                    await self._close()

        if nursery not in self._holders:
            self._holders.add(nursery)
            nursery.start_soon(hold)

    async def _close(self) -> None:
        masters, self._by_address, self._by_configuration = self._by_configuration, {}, {}
        with trio.CancelScope(shield=True):
            for master in masters.values():
                await run_blocking(master.close)

    async def master_for(self, plain: Session, timeout: float) -> _Master | None:
        key = plain.command, plain.target.destination, plain.target.port
        if key not in self._by_address:
            configuration = await _configuration_to_share(plain)
            async with self._lock:
                if configuration and configuration not in self._by_configuration:
                    start = partial(_Master, plain, _master_options(configuration, timeout))
                    with suppress(OSError):  # With nowhere for a socket, each fetch logs in.
                        self._by_configuration[configuration] = await run_blocking(start)
            self._by_address[key] = self._by_configuration.get(configuration)
        return self._by_address[key]


_connections: trio.lowlevel.RunVar[_Connections | None] = trio.lowlevel.RunVar("ssh", None)


@asynccontextmanager
async def session(
    target: SshTarget, settings: Settings, context: FetchContext
) -> AsyncIterator[Session]:
    """For one run of ssh, by us or by git."""
    variables = settings.variables
    command = variables.get("GIT_SSH_COMMAND") or settings.get("core.sshcommand")
    plain = Session(command or shlex.quote(variables.get("GIT_SSH") or "ssh"), target)
    master = None
    if (variables.get("GIT_SSH_VARIANT") or settings.get("ssh.variant")) in (None, "auto", "ssh"):
        _connections.set(connections := _connections.get() or _Connections())
        connections.hold_for(context.nursery)
        master = await connections.master_for(plain, context.timeout)
    if master is None:
        yield plain
    else:
        async with master.turn():
            yield plain.with_options(*master.options)


def _master_options(configuration: str, timeout: float) -> list[str]:
    # A master passes on only the variables that it was itself told to send.
    options = ["ControlMaster=auto", "ControlPersist=yes", "SendEnv=GIT_PROTOCOL"]
    if _value(configuration, "serveraliveinterval") == "0":
        # A dead connection is given up after four of these, while there is time for another.
        options.append(f"ServerAliveInterval={max(1, int(min(timeout / 6, 60)))}")
    return [word for option in options for word in ("-o", option)]


async def _configuration_to_share(plain: Session) -> str:
    """All that decides the connection. Empty if it is not OpenSSH, or sharing is not up to us."""
    shown = await _ask(plain, "-v")
    configuration = os.fsdecode(shown.output)
    if shown.status or (is_master := _value(configuration, "controlmaster")) is None:
        return ""
    if path := _value(configuration, "controlpath"):
        persists = is_master != "false" and _value(configuration, "controlpersist") != "no"
        if persists or await run_blocking(os.path.exists, path, abandon=True):
            return ""
    if await _is_turned_off(
        plain, re.findall(r"Reading configuration data (.*?)\r?\n", shown.said)
    ):
        return ""
    return plain.command + re.sub(r"(?m)^host .*", "", configuration)


async def _is_turned_off(plain: Session, files: Sequence[str]) -> bool:
    """ssh shows a default and a user's "no" alike. So see whether a later "yes" would count."""
    lines = [*(f'Include "{path}"' for path in files), "ControlMaster auto", "ControlPath /probe"]
    shown = await _ask(plain, "-F", "/dev/stdin", given=os.fsencode("\n".join(lines) + "\n"))
    configuration = os.fsdecode(shown.output)
    is_on = _value(configuration, "controlmaster") != "false"
    return not shown.status and not (is_on and _value(configuration, "controlpath"))


async def _ask(plain: Session, *options: str, given: bytes = b"") -> program.Outcome:
    """ssh prints its configuration, and connects nowhere."""
    command = plain.with_options("-G", *options).command_line()
    return await program.run(command, program.environment(None), given)


def _value(configuration: str, name: str) -> str | None:
    match = re.search(rf"(?m)^{name} (.*)", configuration)
    return match[1] if match else None
