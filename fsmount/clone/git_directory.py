"""The user's git directory: making it, and tying it to a mount."""

import os
import shlex
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from urllib.parse import quote

from cas.errors import UnavailableError
from cas.sources.git.address import Address
from cas.sources.git.bare import BareRepository
from cas.sources.git.connecting import LOCAL_SERVER
from cas.sources.git.program import git
from cas.sources.git.settings import Settings
from cas.util.durable import sync_directory, write_whole
from cas.util.threads import run_blocking
from fsmount.clone.state import Repository

START = "start"  # A directory beside the alternates, in which git looks for settings.

_OUR_SETTINGS = "fsmount.config"
_ALTERNATES, _SET_ASIDE = "objects/info/alternates", "objects/info/unmounted"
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


def link_objects(source: Path, target: Path) -> None:
    """From one git directory to another, so that they survive a power cut. Blocks."""
    for folder in (source / "objects").iterdir():
        if folder.name == "info":
            continue
        (place := target / "objects" / folder.name).mkdir(exist_ok=True)
        # git finds a pack by its index, so that comes last.
        for path in sorted(folder.iterdir(), key=lambda path: path.suffix == ".idx"):
            is_draft = path.name.startswith("tmp_") or path.suffix == ".keep"
            if not is_draft and not (place / path.name).exists():
                _link(path, place / path.name)
        sync_directory(place)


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
    update = partial(git, directory, "update-ref", "-m", f"clone: from {repository.url}")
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
    directory: Path, own: Path, repository: Repository, depth: int | None, urls: Mapping[str, str]
) -> None:
    """Once: from then on these are the user's. `urls` are the submodules', by name."""
    settings = [
        ("core.logAllRefUpdates", "true"),
        ("include.path", _OUR_SETTINGS),
        ("remote.origin.url", repository.url),
        ("remote.origin.fetch", followed_refs(repository, depth)),
    ]
    if repository.is_partial:
        settings.append(("remote.origin.promisor", "true"))
        settings.append(("remote.origin.partialCloneFilter", "blob:none"))
        if Address(repository.url).local_path:
            settings.append(("remote.origin.uploadPack", LOCAL_SERVER))
        # By way of a folder of ours, so that git misses nothing while there is no mount.
        (own / "objects/info").mkdir(parents=True)
        alternate = os.path.relpath(own / "objects", directory / "objects")
        write_whole(directory / "objects/info/alternates", f"{alternate}\n".encode())
    if branch := repository.branch:
        settings.append((f"branch.{branch}.remote", "origin"))
        settings.append((f"branch.{branch}.merge", f"refs/heads/{branch}"))
    for name, url in urls.items():
        settings += [(f"submodule.{name}.active", "true"), (f"submodule.{name}.url", url)]
    config = directory / "config"
    write_whole(config, config.read_bytes() + _config_text(settings))


def attach(
    directory: Path, own: Path, work_tree: Path, objects: Path, address: Address, user: Settings
) -> None:
    """Ties a git directory to a mount, whose path, interpreter or login may be another by now.

    Unless one of those has changed, it needs no room on the disk.
    """
    if not directory.is_dir():  # A submodule's, which the user has removed.
        return
    hook = [sys.executable, "-IS", str(Path(__file__).with_name("hook.py")), str(own)]
    settings = [
        ("core.fsmonitor", f"exec {shlex.join([*hook, str(work_tree)])}"),
        ("core.fsmonitorHookVersion", "2"),
        ("core.untrackedCache", "true"),
        ("fsmonitor.allowRemote", "true"),  # Newer gits take any FUSE mount for a remote one.
        # Repacking opens every object of the alternate, and so must not happen unasked.
        ("gc.auto", "0"),
        ("maintenance.auto", "false"),
        # git passes over a file that is absent, but stops if it cannot tell. Without the daemon it
        # would go on from what the kernel remembers, and may find nothing to commit.
        ("include.path", str(objects.with_name(START) / "is-the-fsmount-daemon-running")),
    ]
    if not (user.get("core.fsync") or user.get("core.fsyncobjectfiles")):
        settings += [("core.fsync", "committed"), ("core.fsyncMethod", "batch")]
    logins = own / "login"
    if address.login and address.login[1]:
        login, password = (quote(os.fsencode(each), safe="") for each in address.login)
        line = address.site.replace("://", f"://{login}:{password}@")
        _write_if_changed(logins, f"{line}\n".encode())
    helper = f"store --file={shlex.quote(str(logins))}" if logins.exists() else None
    settings += address.login_settings(helper, f"http.{address.site}")
    _write_if_changed(directory / _OUR_SETTINGS, _config_text(settings))
    if (own / "objects").exists():
        with suppress(FileNotFoundError):
            (own / _SET_ASIDE).replace(own / _ALTERNATES)
        # libgit2 takes quotes for a part of the path.
        line = _quoted(str(objects)) if "\n" in str(objects) else str(objects)
        _write_if_changed(own / _ALTERNATES, os.fsencode(line) + b"\n")


def detach(own: Path) -> None:
    """Keeps git from looking for objects in a mount that is gone."""
    with suppress(OSError):
        (own / _ALTERNATES).replace(own / _SET_ASIDE)


def _write_if_changed(path: Path, data: bytes) -> None:
    with suppress(FileNotFoundError):
        if path.read_bytes() == data:
            return
    write_whole(path, data, 0o600)


def _quoted(text: str) -> str:
    return '"{}"'.format(text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n"))


def _config_text(settings: Iterable[tuple[str, str]]) -> bytes:
    lines, last = [], None
    for key, value in settings:
        group, _, name = key.rpartition(".")
        section, _, subsection = group.partition(".")
        if group != last:
            lines.append(f"[{section} {_quoted(subsection)}]" if subsection else f"[{section}]")
        lines.append(f"\t{name} = {_quoted(value)}")
        last = group
    return os.fsencode("".join(f"{line}\n" for line in lines))
