"""Which git command a thread that is waiting for us belongs to."""

import os
from contextlib import suppress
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
