"""The user's git directory: making it, and adding objects to it."""

import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from cas.errors import UnavailableError
from cas.sources.git.address import Address
from cas.sources.git.bare import BareRepository
from cas.sources.git.connecting import LOCAL_SERVER
from cas.sources.git.program import git
from cas.util.durable import sync_directory, write_whole
from cas.util.threads import run_blocking
from fsmount.clone.state import Repository

SERVED = "fsmount"  # In each git directory, what the daemon serves is below this.
ALTERNATE = b"../%b/objects" % SERVED.encode()
OUR_SETTINGS = "fsmount.config"
# A copy has this too, where git would otherwise warn of a cache that was made elsewhere.
OUR_SETTINGS_TEXT = (
    b"[core]\n\tuntrackedCache = true\n[include]\n\tpath = %b/config\n" % SERVED.encode()
)
# It holds for every path. `git config include.path FILE` would replace a plain include.
INCLUDE = ("includeIf.gitdir:/.path", OUR_SETTINGS)
ALL_SUBMODULES = ("submodule.active", ".")  # As `git clone --recurse-submodules` sets it.
WITHOUT_USER = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Holds the lock that git takes to change the file `path`. It blocks on the disk."""
    lock = path.with_name(f"{path.name}.lock")
    try:
        lock.touch(exist_ok=False)
    except FileExistsError:
        raise UnavailableError(f"another git holds {lock}") from None
    try:
        yield
    finally:
        lock.unlink()


def link_objects(source: Path, target: Path) -> list[str]:
    """From one git directory to another, so that they survive a power cut. Blocks.

    Returns their paths in it.
    """
    linked = []
    for folder in (source / "objects").iterdir():
        if folder.name == "info":
            continue
        (place := target / "objects" / folder.name).mkdir(exist_ok=True)
        # git finds a pack by its index, so that comes last.
        for path in sorted(folder.iterdir(), key=lambda path: path.suffix == ".idx"):
            if not path.name.startswith("tmp_") and path.suffix != ".keep":
                linked.append(str(path.relative_to(source)))
                if not (place / path.name).exists():
                    _link(path, place / path.name)
        sync_directory(place)
    return linked


def _link(path: Path, target: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
    os.link(path, target)


def copy_history(source: BareRepository, target: Path) -> None:
    link_objects(source.path, target)
    if (source.path / "shallow").exists():
        shutil.copy(source.path / "shallow", target)


async def create(directory: Path, base: BareRepository, repository: Repository) -> None:
    """As `git clone` leaves it, with an index that `index.complete` has still to see."""
    commit, branch = repository.commit.id, repository.branch
    await run_blocking(partial(directory.parent.mkdir, parents=True, exist_ok=True))
    await git(directory, "init", "--bare", f"--object-format={base.hash_name}")
    await git(directory, "config", "core.bare", "false")
    await run_blocking(copy_history, base, directory)
    await git(directory, "read-tree", commit, variables=WITHOUT_USER)
    reason = f"clone: from {repository.url}"
    if repository.path:  # By this, `git status` tells where it was detached.
        reason = f"checkout: moving from {repository.default_branch or 'HEAD'} to {commit}"
    update = partial(git, directory, "update-ref", "-m", reason)
    if branch:
        await git(directory, "symbolic-ref", "HEAD", f"refs/heads/{branch}")
        await update(f"refs/remotes/origin/{branch}", commit)
        if branch == repository.default_branch:
            await name_default_branch(directory, branch)
    await update(*([] if branch else ["--no-deref"]), "HEAD", commit)


async def name_default_branch(directory: Path, branch: str) -> None:
    prefix = "refs/remotes/origin"
    await git(directory, "symbolic-ref", f"{prefix}/HEAD", f"{prefix}/{branch}")


def followed_refs(repository: Repository, depth: int | None) -> str:
    """With a depth, git follows only what was cloned."""
    if depth and repository.tag:
        return f"+refs/tags/{repository.tag}:refs/tags/{repository.tag}"
    branch = (depth and (repository.branch or repository.default_branch)) or "*"
    return f"+refs/heads/{branch}:refs/remotes/origin/{branch}"


def configure(
    directory: Path, repository: Repository, depth: int | None, urls: Mapping[str, str] | None
) -> None:
    """Once: from then on these are the user's. `urls` are the submodules' by name, if wanted."""
    settings = [
        ("core.logAllRefUpdates", "true"),
        INCLUDE,
        ("remote.origin.url", repository.url),
        ("remote.origin.fetch", followed_refs(repository, depth)),
    ]
    if repository.is_partial:
        settings.append(("remote.origin.promisor", "true"))
        settings.append(("remote.origin.partialCloneFilter", "blob:none"))
        if Address(repository.url).local_path:
            settings.append(("remote.origin.uploadPack", LOCAL_SERVER))
        write_whole(directory / "objects/info/alternates", ALTERNATE + b"\n")
    branch = repository.branch
    if repository.path:
        branch = repository.default_branch  # It comes with the history.
        work_tree = os.path.relpath(f"/{repository.path}", repository.git_place)
        settings.append(("core.worktree", work_tree))
    elif urls is not None:
        settings.append(ALL_SUBMODULES)
    if branch:
        settings.append((f"branch.{branch}.remote", "origin"))
        settings.append((f"branch.{branch}.merge", f"refs/heads/{branch}"))
    for name, url in (urls or {}).items():
        settings += [(f"submodule.{name}.active", "true")] if repository.path else []
        settings.append((f"submodule.{name}.url", url))
    (directory / SERVED / "objects").mkdir(parents=True)  # Or git would miss it in a copy.
    (directory / OUR_SETTINGS).write_bytes(OUR_SETTINGS_TEXT)
    config = directory / "config"
    write_whole(config, config.read_bytes() + config_text(settings))


def _quoted(text: str) -> str:
    return '"{}"'.format(text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n"))


def config_text(settings: Iterable[tuple[str, str]]) -> bytes:
    lines, last = [], None
    for key, value in settings:
        group, _, name = key.rpartition(".")
        section, _, subsection = group.partition(".")
        if group != last:
            lines.append(f"[{section} {_quoted(subsection)}]" if subsection else f"[{section}]")
        lines.append(f"\t{name} = {_quoted(value)}")
        last = group
    return os.fsencode("".join(f"{line}\n" for line in lines))
