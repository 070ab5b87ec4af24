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
    directory: Path  # Where it is by now.

    @property
    def work_tree(self) -> str | None:
        """As it was named, if it was."""
        named = self.variables.get("GIT_WORK_TREE")
        for option, following in zip(self.options, [*self.options[1:], ""], strict=False):
            name, has_value, value = option.partition("=")
            if name == "--work-tree":
                named = value if has_value else following
        return named


def before_paths(arguments: list[str]) -> list[str]:
    """What follows `--` is neither an option nor a commit."""
    return arguments[: arguments.index("--")] if "--" in arguments else arguments


async def git_command_of(thread: int) -> list[str]:
    """Its name and its arguments. Empty for another program, and for a git that we have started."""
    with suppress(OSError):
        return (await run_blocking(_words_of, thread, abandon=True))[1]
    return []


async def invocation_of(thread: int) -> Invocation | None:
    def read(process: Path) -> Invocation:
        lines = os.fsdecode((process / "environ").read_bytes()).split("\0")
        variables = {name: value for name, _, value in (line.partition("=") for line in lines)}
        return Invocation(*_words_of(thread), variables, (process / "cwd").readlink())

    with suppress(OSError):
        return await run_blocking(read, Path(f"/proc/{thread}"), abandon=True)
    return None


def _words_of(thread: int) -> tuple[list[str], list[str]]:
    process = Path(f"/proc/{thread}")
    words = os.fsdecode((process / "cmdline").read_bytes()).split("\0")[:-1]
    if not words or os.path.basename(words.pop(0)) != "git":
        return [], []
    if b"\nPPid:\t%d\n" % os.getpid() in (process / "status").read_bytes():
        return [], []
    at = 0
    while at < len(words) and words[at].startswith("-"):
        at += 2 if words[at] in _WITH_VALUES else 1
    return words[:at], words[at:]
