"""Asks a repository on this machine what no server could tell."""

import os
import re
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from cas.errors import InputError
from cas.sources.git import program
from cas.sources.git.commit_name import CommitName
from cas.util.threads import run_blocking


async def _run(repository: Path, *arguments: str) -> program.Outcome:
    # The user has named it. Passing that on with GIT_DIR would skip git's check of its owner.
    return await program.try_git(
        None, "-c", "safe.bareRepository=all", *arguments, work_tree=repository
    )


async def ask(repository: Path, *arguments: str) -> str | None:
    done = await _run(repository, *arguments)
    return None if done.status else os.fsdecode(done.output).removesuffix("\n")


async def commit_in(run: Callable[..., Awaitable[program.Outcome]], text: str) -> str | None:
    """Returns what `git rev-parse` makes of `text`, in the repository where `run` runs git."""
    for suffix in ("", "^{commit}") if text.startswith(":/") else ("^{commit}",):
        done = await run("rev-parse", "--verify", "--end-of-options", text + suffix)
        if done.status:
            if short := re.search(r"short \w+( ID)? (\w+) is ambiguous", done.said):
                raise InputError(f"several commits start with {short[2]}; give more digits")
            return None
        text = done.output.decode().strip()
    return text


async def commit_named(repository: Path, name: CommitName) -> str | None:
    run = partial(_run, repository)
    if name.mark or len(name.refs) < 2 or not await commit_in(run, name.refs[0]):
        return await commit_in(run, name.text)
    return await commit_in(run, name.refs[0] + name.steps)  # A branch, before a tag of its name.


async def common_directory(repository: Path) -> Path:
    """Returns where a repository's objects are, also for a linked work tree."""
    found = await ask(repository, "rev-parse", "--path-format=absolute", "--git-common-dir")
    return Path(found or repository)


async def submodule_clone(repository: Path, name: str) -> Path | None:
    """Returns the git directory that `git submodule update` has made for a submodule."""

    def find(modules: Path) -> Path | None:
        path = Path(os.path.normpath(modules / name))
        return path if path.is_relative_to(modules) and (path / "HEAD").is_file() else None

    modules = await common_directory(repository) / "modules"
    return await run_blocking(find, modules, abandon=True)
