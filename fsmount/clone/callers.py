"""Which git command a thread that is waiting for us belongs to, and a way to warn it."""

import os
import stat
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from cas.util.threads import run_blocking

_WITH_VALUES = ("-c", "-C", "--git-dir", "--work-tree", "--namespace")


class Invocation(NamedTuple):
    """How a git was started. `options` are those before the command's name."""

    options: list[str]
    command: list[str]
    variables: dict[str, str]


def before_paths(arguments: list[str]) -> list[str]:
    """What follows `--` is neither an option nor a commit."""
    return arguments[: arguments.index("--")] if "--" in arguments else arguments


async def git_command_of(thread: int) -> list[str]:
    """Its name and its arguments. Empty for another program."""
    with suppress(OSError):
        return (await run_blocking(_words_of, thread, abandon=True))[1]
    return []


async def parent_of(thread: int) -> int:
    """Returns 0 if that cannot be told."""
    with suppress(OSError):
        status = await run_blocking(Path(f"/proc/{thread}/status").read_bytes, abandon=True)
        return int(status.rpartition(b"\nPPid:")[2].split()[0])
    return 0


async def tell(thread: int, text: str, *, in_file: bool = False) -> bool:
    """Writes to its standard error, if that is a terminal or a pipe, and returns whether it has.

    A file only `in_file`, as the thread may write over the text, and only a file of our own.
    """

    def write() -> bool:
        link = f"/proc/{thread}/fd/2"
        with ExitStack() as held:
            held.callback(os.close, found := os.open(link, os.O_PATH))
            mode, owner = (status := os.fstat(found)).st_mode, status.st_uid
            is_own = (
                in_file and stat.S_ISREG(mode) and owner == os.geteuid() == os.lstat(link).st_uid
            )
            is_stream = stat.S_ISFIFO(mode) or (stat.S_ISCHR(mode) and _is_terminal(status.st_rdev))
            if not (is_own or is_stream) or not os.lstat(link).st_mode & stat.S_IWUSR:
                return False
            flags = os.O_WRONLY | os.O_APPEND | os.O_NONBLOCK | os.O_NOCTTY
            held.callback(os.close, stream := os.open(f"/proc/self/fd/{found}", flags))
            return bool(os.write(stream, text.encode()))

    with suppress(OSError):
        return await run_blocking(write, abandon=True)
    return False


def _is_terminal(device: int) -> bool:
    """Or /dev/null. See devices.txt in the kernel's manual."""
    return os.major(device) in (4, 5, *range(136, 144)) or device == os.makedev(1, 3)


async def invocation_of(thread: int) -> Invocation | None:
    def read(process: Path) -> Invocation:
        lines = os.fsdecode((process / "environ").read_bytes()).split("\0")
        variables = {name: value for name, _, value in (line.partition("=") for line in lines)}
        return Invocation(*_words_of(thread), variables)

    with suppress(OSError):
        return await run_blocking(read, Path(f"/proc/{thread}"), abandon=True)
    return None


def _words_of(thread: int) -> tuple[list[str], list[str]]:
    process = Path(f"/proc/{thread}")
    words = os.fsdecode((process / "cmdline").read_bytes()).split("\0")[:-1]
    if not words or os.path.basename(words.pop(0)) != "git":
        return [], []
    at = 0
    while at < len(words) and words[at].startswith("-"):
        at += 2 if words[at] in _WITH_VALUES else 1
    return words[:at], words[at:]
