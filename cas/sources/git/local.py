"""Asks a repository on this machine what no server could tell."""

import os
from functools import partial
from pathlib import Path

from cas.sources.git import program
from cas.util.threads import run_blocking


async def ask(repository: Path, *arguments: str) -> str | None:
    env = program.environment(None)
    del env["GIT_DIR"]
    done = await program.run(["git", "-C", str(repository), *arguments], env)
    return None if done.status else os.fsdecode(done.output).removesuffix("\n")


async def commit_named(repository: Path, ref: str) -> str | None:
    return await ask(repository, "rev-parse", "--verify", "--end-of-options", f"{ref}^{{commit}}")


async def common_directory(repository: Path) -> Path:
    """Where its objects are, also for a linked work tree."""
    found = await ask(repository, "rev-parse", "--path-format=absolute", "--git-common-dir")
    return Path(found or repository)


async def submodule_clone(repository: Path, name: str) -> Path | None:
    """What `git submodule update` has made for it."""

    def find(modules: Path) -> Path | None:
        path = Path(os.path.normpath(modules / name))
        return path if path.is_relative_to(modules) and (path / "HEAD").is_file() else None

    modules = await common_directory(repository) / "modules"
    return await run_blocking(partial(find, modules), abandon=True)
