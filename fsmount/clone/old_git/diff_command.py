"""What a running git's command line tells about a comparison of the work tree with a commit."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from cas.sources.git.program import git
from fsmount.clone.callers import Invocation, before_paths

_DIFF_PROGRAM = re.compile(r"\bdiff\.(external|.+\.command)\b", re.IGNORECASE)
_TREES = (b"commit", b"tag", b"tree")


def possible_commits(command: Sequence[str]) -> list[str]:
    """The words that may name the commit. Most other commands have none."""
    name, *arguments = command or [""]
    named = before_paths(arguments)
    if {"--cached", "--staged", "--no-index"}.intersection(named):
        return []
    if (name, *named[:1]) == ("submodule--helper", "summary"):
        return ["HEAD"]
    if name not in ("diff", "diff-index"):
        return []
    return [word for word in named if not word.startswith("-") and "\n" not in word]


async def compared_commit(directory: Path, command: Sequence[str]) -> str | None:
    """Its id. None if the words are only paths, or if two commits are compared."""
    words = {re.sub(r"\^@$", "^", word) for word in possible_commits(command)}
    given = os.fsencode("".join(f"{word}\n" for word in words))
    answer = await git(directory, "cat-file", "--batch-check", given=given)
    lines = map(bytes.split, answer.splitlines())  # ID TYPE SIZE, or else the word and why not.
    ids = [line[0] for line in lines if len(line) == 3 and line[1] in _TREES and line[2].isdigit()]
    return ids[0].decode() if len(ids) == 1 else None


async def may_run_diff_program(directory: Path, invocation: Invocation) -> bool:
    """Such as a difftool, in which the user may edit the files."""
    options, command, variables = invocation
    if "--no-ext-diff" in command or (command[0] != "diff" and "--ext-diff" not in command):
        return False
    settings = os.fsdecode(await git(directory, "config", "--list", "--name-only"))
    given = (value for name, value in variables.items() if name.startswith("GIT_CONFIG_"))
    texts = (settings, *options, *given)
    return "GIT_EXTERNAL_DIFF" in variables or any(map(_DIFF_PROGRAM.search, texts))
