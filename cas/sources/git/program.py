"""Runs git: without a terminal or a prompt, and with no child left behind."""

import fcntl
import os
import signal
import subprocess
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import trio

from cas.errors import CasError
from cas.util.linux import F_SETPIPE_SZ, memory_file
from cas.util.threads import run_blocking, run_to_end

_KEPT_ERROR_BYTES = 8 << 10
_PIPE_BYTES = 1 << 20
_DYING_SECONDS = 1.0
# These would point git at the repository that we were started in.
_AMBIENT = (
    "GIT_DIR",
    "GIT_WORK_TREE",
    "GIT_COMMON_DIR",
    "GIT_INDEX_FILE",
    "GIT_OBJECT_DIRECTORY",
    "GIT_ALTERNATE_OBJECT_DIRECTORIES",
    "GIT_SHALLOW_FILE",
    "GIT_NAMESPACE",
    "GIT_CONFIG",
    "GIT_DEFAULT_HASH",
)
_UNATTENDED = {
    "GIT_TERMINAL_PROMPT": "0",
    "SSH_ASKPASS": "",  # A desktop's dialog, which git would turn to without an askpass of its own.
    "SSH_ASKPASS_REQUIRE": "never",
    "GCM_INTERACTIVE": "never",
    "GIT_NO_LAZY_FETCH": "1",  # Against a server of static files, it would call itself for ever.
    "GIT_NO_REPLACE_OBJECTS": "1",
    "GIT_PROGRESS_DELAY": "0",
    "LC_ALL": "C",  # We read its messages.
}
_QUIET = (("core.hooksPath", os.devnull), ("gc.auto", "0"))


class Outcome(NamedTuple):
    """A finished program's exit status, standard output and standard error."""

    status: int
    output: bytes
    said: str


def environment(
    repository: Path | None,
    settings: Sequence[tuple[str, str]] = (),
    variables: Mapping[str, str] | None = None,
    base: Mapping[str, str] = os.environ,
) -> dict[str, str]:
    """Returns git's environment. Settings go there, as any user can list arguments."""
    result = {name: value for name, value in base.items() if name not in _AMBIENT}
    result |= {**_UNATTENDED, **(variables or {}), "GIT_DIR": str(repository or os.devnull)}
    inherited = result.get("GIT_CONFIG_COUNT", "")
    first = int(inherited) if inherited.isdecimal() else 0
    for number, (key, value) in enumerate(settings, first):
        result[f"GIT_CONFIG_KEY_{number}"], result[f"GIT_CONFIG_VALUE_{number}"] = key, value
    return result | {"GIT_CONFIG_COUNT": str(first + len(settings))}


def _spawn(
    command: Iterable[str], env: Mapping[str, str], given: bytes | IO[bytes]
) -> subprocess.Popen[bytes]:
    with memory_file("input") as file:  # Unlike a pipe, it never blocks us.
        file.write(given if isinstance(given, bytes) else b"")
        file.seek(0)
        return subprocess.Popen(
            [*command],
            env=env,
            cwd="/",
            stdin=file if isinstance(given, bytes) else subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE if isinstance(given, bytes) else given,
            start_new_session=True,
            bufsize=_PIPE_BYTES,
        )


def _end(process: subprocess.Popen[bytes]) -> None:
    # After a normal end, what is left in the group is meant to stay: a credential cache, say.
    if process.returncode is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    with suppress(subprocess.TimeoutExpired):  # One that waits for our mount ends only with that.
        process.wait(_DYING_SECONDS)
    for pipe in filter(None, (process.stdin, process.stdout, process.stderr)):
        with suppress(BrokenPipeError):
            pipe.close()  # Waits for a thread that is still using it.


@asynccontextmanager
async def started(
    command: Sequence[str],
    env: Mapping[str, str],
    given: bytes | IO[bytes] = b"",
) -> AsyncIterator[subprocess.Popen[bytes]]:
    """Leaving kills the process, unless it has been waited for.

    It is `given` all its input, or else a file for its errors, and then its input is a pipe.
    """
    try:
        process = await run_blocking(_spawn, command, env, given)
    except FileNotFoundError:
        raise CasError(f"{command[0]} is not installed; install it and try again") from None
    except OSError as error:
        raise CasError(f"cannot run {command[0]}: {error.strerror}") from None
    assert process.stdout
    with suppress(OSError):  # Fewer, larger reads. A user's share of such pipes is limited.
        fcntl.fcntl(process.stdout, F_SETPIPE_SZ, _PIPE_BYTES)
    try:
        yield process
    finally:
        await run_to_end(_end, process)


async def run(
    command: Sequence[str],
    env: Mapping[str, str],
    given: bytes = b"",
    on_progress: Callable[[int], object] = lambda _: None,
) -> Outcome:
    output, said = bytearray(), bytearray()

    def take(pipe: IO[bytes], into: bytearray) -> bool:
        with suppress(BlockingIOError):
            while chunk := os.read(pipe.fileno(), 1 << 16):
                into += chunk
                del said[_KEPT_ERROR_BYTES:-_KEPT_ERROR_BYTES]  # Between them is only progress.
                on_progress(len(chunk))
            return False
        return True

    async def collect(pipe: IO[bytes], into: bytearray) -> None:
        while take(pipe, into):
            await trio.lowlevel.wait_readable(pipe.fileno())

    async with started(command, env, given) as process:
        assert process.stdout
        assert process.stderr
        pipes = ((process.stdout, output), (process.stderr, said))
        async with trio.open_nursery() as nursery:
            for pipe, into in pipes:
                os.set_blocking(pipe.fileno(), False)
                nursery.start_soon(collect, pipe, into)
            # Not until the pipes close: ssh may leave a master connection that holds them.
            await run_blocking(process.wait, abandon=True)
            nursery.cancel_scope.cancel()
        for pipe, into in pipes:
            take(pipe, into)
    return Outcome(process.returncode, bytes(output), said.decode(errors="replace"))


async def try_git(
    directory: Path | None,
    *arguments: str,
    given: bytes = b"",
    variables: Mapping[str, str] | None = None,
    work_tree: Path | None = None,
) -> Outcome:
    """Runs git on this machine alone: it fetches nothing, and runs no hook.

    It works in `work_tree`, if any, and looks there for a git directory if none is named.
    """
    settings = (*_QUIET, ("core.fsmonitor", "false"))
    env = environment(directory, settings, {"GIT_ALLOW_PROTOCOL": "", **(variables or {})})
    if work_tree and not directory:
        del env["GIT_DIR"]
    # Not by `cwd`: some Pythons stop every thread until the child has changed its directory.
    start = work_tree or env.get("GIT_WORK_TREE")
    return await run(["git", *(["-C", str(start)] if start else []), *arguments], env, given)


async def git(directory: Path, *arguments: str, **options: Any) -> bytes:
    """Returns the output of `try_git`, which takes the `options`, and raises if git fails."""
    if (done := await try_git(directory, *arguments, **options)).status:
        cause = done.said.strip().rpartition("\n")[2].removeprefix("fatal: ")
        raise CasError(f"git {arguments[0]} failed: {cause}")
    return done.output
