"""Which git command a thread that is waiting for us belongs to."""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from cas.util.threads import run_blocking

_WITH_VALUES = ("-c", "-C", "--git-dir", "--work-tree", "--namespace")


class Surroundings(NamedTuple):
    """A process's working directory, and the environment that it was started with."""

    directory: Path
    variables: dict[str, str]


async def git_command_of(thread: int) -> list[str]:
    """Its name and its arguments. Empty for another program, and for a git that we have started."""
    with suppress(OSError):
        return await run_blocking(partial(_command_of, Path(f"/proc/{thread}")), abandon=True)
    return []


async def surroundings_of(thread: int) -> Surroundings | None:
    def read(process: Path) -> Surroundings:
        lines = os.fsdecode((process / "environ").read_bytes()).split("\0")
        variables = {name: value for name, _, value in (line.partition("=") for line in lines)}
        return Surroundings((process / "cwd").readlink(), variables)

    with suppress(OSError):
        return await run_blocking(partial(read, Path(f"/proc/{thread}")), abandon=True)
    return None


def _command_of(process: Path) -> list[str]:
    words = os.fsdecode((process / "cmdline").read_bytes()).split("\0")[:-1]
    if not words or os.path.basename(words.pop(0)) != "git":
        return []
    if b"\nPPid:\t%d\n" % os.getpid() in (process / "status").read_bytes():
        return []
    while words and words[0].startswith("-"):
        del words[: 2 if words[0] in _WITH_VALUES else 1]
    return words
