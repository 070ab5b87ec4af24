"""Opens a connection to a repository in the way that git would, or says that only git can.

Over HTTP it goes through git's own helper, so the user's proxies, certificates and credentials
apply as ever. gitremote-helpers(7) does not promise that `stateless-connect` will stay, so
`git fetch` takes over whenever it fails.
"""

import os
import socket
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from typing import NamedTuple

import trio

from cas.fetching.context import FetchContext
from cas.sources.git import packets, program, ssh
from cas.sources.git.address import Address
from cas.sources.git.bare import BareRepository
from cas.sources.git.connection import Connection, HttpConnection
from cas.sources.git.http_trace import Answer, http_trace
from cas.sources.git.pack_stream import PackError
from cas.sources.git.policy_settings import GIT_PORT
from cas.sources.git.settings import Settings
from cas.util.linux import memory_file
from cas.util.threads import run_blocking, run_to_end
from cas.util.urls import scheme_of, split_url

LOCAL_SERVER = (
    "git -c uploadpack.allowFilter=true -c uploadpack.allowAnySHA1InWant=true upload-pack"
)

_HELPER = ("git", "remote-http", "origin")  # It speaks HTTPS too.
_VERSION_2 = {"GIT_PROTOCOL": "version=2"}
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


class Route(NamedTuple):
    """The way to a repository for one request: its address after `insteadOf`, and git's means."""

    address: Address
    env: Mapping[str, str]
    session: ssh.Session | None = None


class BrokenError(Exception):
    """A connection has failed, having said `said`. `cause` is what we noticed."""

    was_reused = False

    def __init__(self, cause: Exception, said: str = "", answer: Answer | None = None) -> None:
        super().__init__()
        self.cause = cause
        self.said = f"{said}\n{cause}" if isinstance(cause, packets.ProtocolError) else said
        self.answer = answer or Answer()


@asynccontextmanager
async def reporting(connection: Connection) -> AsyncIterator[None]:
    """Turns a failure of the connection into a `BrokenError`."""
    try:
        yield
    except (packets.ProtocolError, PackError, OSError) as error:
        raise BrokenError(error, *connection.report()) from None


def can_connect(address: Address, settings: Settings) -> bool:
    """Says whether the way to `address` is a plain one, which git's settings surely allow."""
    variables = settings.variables
    if any(settings.get(f"remote.origin.{key}") for key in ("vcs", "serveroption", "uploadpack")):
        return False
    if address.is_http:
        return True  # The helper applies the settings.
    name = "file" if address.local_path else "ssh" if address.ssh else scheme_of(address.url)
    usual = "user" if name == "file" else "always"
    rule = settings.get(f"protocol.{name}.allow") or settings.get("protocol.allow") or usual
    is_from_user = address.is_from_user and "GIT_PROTOCOL_FROM_USER" not in variables
    is_allowed = rule == "always" or (rule == "user" and is_from_user)
    if "GIT_ALLOW_PROTOCOL" in variables:
        is_allowed = name in variables["GIT_ALLOW_PROTOCOL"].split(":")
    has_proxy = name == "git" and (
        settings.get("core.gitproxy") or "GIT_PROXY_COMMAND" in variables
    )
    is_current = settings.get("protocol.version") in (None, "2")
    # git has rules against paths that could pass for an option, or add to a request.
    if (name == "git" and "%" in address.url) or (address.ssh and address.ssh.path[:1] == "-"):
        return False
    return name in ("file", "ssh", "git") and is_allowed and is_current and not has_proxy


def connected(route: Route, context: FetchContext) -> AbstractAsyncContextManager[Connection]:
    if route.address.is_http:
        return _through_helper(route.env, context)
    if path := route.address.local_path:
        env = program.environment(None, variables=_VERSION_2)
        return _through_program([*LOCAL_SERVER.split(), str(path)], env)
    if route.session:
        return _through_program(route.session.upload_pack(), {**route.env, **_VERSION_2})
    return _through_socket(route)


async def _greet(connection: Connection) -> None:
    async with reporting(connection):
        await run_blocking(connection.greet, abandon=True)


@asynccontextmanager
async def _through_program(
    command: Sequence[str], env: Mapping[str, str]
) -> AsyncIterator[Connection]:
    with memory_file("errors") as errors:
        async with program.started(command, env, errors) as process:
            await _greet(connection := Connection(process, errors))
            yield connection


@asynccontextmanager
async def _through_helper(
    env: Mapping[str, str], context: FetchContext
) -> AsyncIterator[Connection]:
    async with AsyncExitStack() as scratch:
        # The helper must have a repository from its start, in case the server is an old one.
        repository = BareRepository(
            await scratch.enter_async_context(context.scratch_folder()) / "pack.git"
        )
        await run_blocking(repository.create, "sha1")
        with http_trace() as trace, memory_file("errors") as errors:
            env = program.environment(repository.path, _NEVER_ERASING, trace.variables, env)
            async with program.started(_HELPER, env, errors) as helper:
                connection = HttpConnection(helper, errors, trace)
                connection.repository = repository.path
                await _greet(connection)
                if not connection.needs_repository:
                    await scratch.aclose()
                yield connection


@asynccontextmanager
async def _through_socket(route: Route) -> AsyncIterator[Connection]:
    parts = split_url(route.address.url)
    try:
        stream = await trio.open_tcp_stream(parts.hostname or "", parts.port or GIT_PORT)
    except OSError as error:
        raise BrokenError(error) from None
    link = socket.socket(fileno=stream.socket.detach())
    link.setblocking(True)
    sides = link.makefile("wb"), link.makefile("rb")
    connection = Connection(sides)

    def close() -> None:
        with suppress(OSError):
            link.shutdown(socket.SHUT_RDWR)  # Wakes a thread that is still reading.
        for each in (*sides, link):
            with suppress(OSError):
                each.close()

    host = route.env.get("GIT_OVERRIDE_VIRTUAL_HOST", parts.netloc)
    path = route.address.url.partition("://")[2].removeprefix(parts.netloc)
    path = path.removeprefix("/") if path.startswith("/~") else path
    line = f"git-upload-pack {path}\0host={host}\0\0version=2\0"
    try:
        async with reporting(connection):
            await run_blocking(connection.send, packets.packet(os.fsencode(line)))
        await _greet(connection)
        yield connection
    finally:
        await run_to_end(close)
