"""Converts a clone of format 1, whose `.git` was a symlink out of the mount.

Every file that has to change is first written to a journal. Only then does the format's version
move, and so a kill leaves either the old clone or one that the next mount finishes.
"""

import json
import logging
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cas.errors import explained
from cas.sources.git.program import try_git
from cas.util.durable import sync_tree, write_whole
from cas.util.threads import run_blocking
from fsmount.clone import git_directory, placement
from fsmount.clone.state import FORMAT, Repository, State
from fsmount.edits.data_dir import DataDir
from fsmount.edits.marks import make_whiteout

log = logging.getLogger(__name__)

_JOURNAL = "upgrade.json"
_OLD_ALTERNATE = re.compile(rb"(?m)^(\.\./)+\d+/objects$")
_OLD_INCLUDE = re.compile(rb'(?m)^(\[include\]\n)?\tpath = "fsmount\.config"\n')
_WORK_TREE_LINE = re.compile(rb"(?mi)^\s*worktree\s*=.*\n")


async def upgrade(data: DataDir, state: State, mount_point: Path) -> None:
    """Leaves the git directory ready for `put_in_place`."""
    journal = data.clone / _JOURNAL
    if state.version < FORMAT:
        data.upper.reserve.release()
        files = await _Changes(data, mount_point).of(state.repository)
        texts = {path: os.fsdecode(text) for path, text in files.items()}
        await run_blocking(write_whole, journal, json.dumps(texts).encode(), 0o600)
        state.version = FORMAT
        await run_blocking(state.save, data.clone)
    if await run_blocking(journal.exists):
        await run_blocking(_finish, data, state.repository, journal)


class _Changes:
    """Works out the new content of files, by their paths from the `--writable` directory."""

    def __init__(self, data: DataDir, mount_point: Path) -> None:
        self._data = data
        self._mount_point = mount_point
        self._git, self._upper = data.clone / "git", data.path / "upper"
        # `--fresh` may have added a number to the name.
        old = re.escape(re.sub(rb"\.\d+$", b"", os.fsencode(data.path.name)))
        self._old_link = re.compile(rb"gitdir: .*?/%b(?:\.\d+)?/clone/git/(.+?)\s*" % old)
        self._files: dict[Path, bytes] = {}

    async def of(self, top: Repository) -> dict[str, bytes]:
        await run_blocking(self._add_repositories, top)
        for link in [*await run_blocking(self._links_inside), *await self._links_outside()]:
            await run_blocking(self._add_link, link)
        inside = self._data.path
        return {
            str(path.relative_to(inside) if path.is_relative_to(inside) else path): text
            for path, text in self._files.items()
        }

    def _add_repositories(self, top: Repository) -> None:
        for each in top.with_submodules():
            if not (directory := self._data.clone / each.git_directory).is_dir():
                continue
            self._files[directory / git_directory.OUR_SETTINGS] = git_directory.OUR_SETTINGS_TEXT
            # In the same place, so that the user's later settings still win.
            include = git_directory.config_text([git_directory.INCLUDE]) + b"[include]\n"
            self._files[directory / "config"] = _OLD_INCLUDE.sub(include, self._config(directory))
            with suppress(FileNotFoundError):
                text = (alternates := directory / "objects/info/alternates").read_bytes()
                self._files[alternates] = _OLD_ALTERNATE.sub(git_directory.ALTERNATE, text)
            has_link = placement.make_work_tree(self._data, each) and each.path
            if has_link and not os.path.lexists(self._upper / each.path / ".git"):
                self._set_work_tree(directory, self._mount_point / each.path)
        was_recursive = not top.submodules or any(top.submodules.values())
        if was_recursive and b"[submodule]" not in self._config(self._git):
            self._add_setting(self._git, git_directory.ALL_SUBMODULES)

    def _config(self, directory: Path) -> bytes:
        return self._files.get(directory / "config") or (directory / "config").read_bytes()

    def _add_setting(self, directory: Path, setting: tuple[str, str]) -> None:
        text = self._config(directory).removesuffix(b"\n") + b"\n"
        self._files[directory / "config"] = text + git_directory.config_text([setting])

    def _links_inside(self) -> list[Path]:
        """The `.git` files that git has written in the mount."""
        return [Path(at, ".git") for at, _, names in os.walk(self._upper) if ".git" in names]

    async def _links_outside(self) -> list[Path]:
        """Those of added work trees, and of their submodules."""
        links = []
        for directory in await run_blocking(lambda: list(_git_directories(self._git))):
            if directory.parent.name == "worktrees":
                with suppress(OSError):
                    named = await run_blocking((directory / "gitdir").read_bytes)
                    links.append(directory / os.fsdecode(named.rstrip(b"\n")))
            elif "worktrees" in directory.relative_to(self._git).parts:
                asked = "config", "--file", str(directory / "config"), "core.worktree"
                if named := (await try_git(None, *asked)).output.rstrip(b"\n"):
                    links.append(directory / os.fsdecode(named) / ".git")
        normal = map(Path, map(os.path.normpath, links))
        return [each for each in normal if not each.is_relative_to(self._mount_point)]

    def _add_link(self, link: Path) -> None:
        is_inside = link.is_relative_to(self._upper)
        if link.is_symlink() or not os.path.isfile(link):
            if not is_inside:
                log.warning("%s is not there; run 'git worktree repair' once it is", link.parent)
            return
        if not (found := self._old_link.fullmatch(link.read_bytes())):
            return
        directory = self._git / os.fsdecode(found[1])
        work_tree = link.parent
        if is_inside:
            work_tree = self._mount_point / work_tree.relative_to(self._upper)
        target = str(self._shown(directory))
        if (directory / "gitdir").exists():  # Of an added work tree.
            self._files[directory / "gitdir"] = os.fsencode(f"{work_tree}/.git\n")
        elif directory.is_dir():
            target = os.path.relpath(target, work_tree)
            self._set_work_tree(directory, work_tree)
        self._files[link] = os.fsencode(f"gitdir: {target}\n")

    def _shown(self, directory: Path) -> Path:
        return self._mount_point / ".git" / directory.relative_to(self._git)

    def _set_work_tree(self, directory: Path, work_tree: Path) -> None:
        self._files[directory / "config"] = _WORK_TREE_LINE.sub(b"", self._config(directory))
        way = os.path.relpath(work_tree, self._shown(directory))
        self._add_setting(directory, ("core.worktree", way))


def _git_directories(top: Path) -> Iterator[Path]:
    for at, folders, names in os.walk(top):
        if "HEAD" in names:
            folders[:] = {"modules", "worktrees"}.intersection(folders)
            yield Path(at)


def _finish(data: DataDir, top: Repository, journal: Path) -> None:
    for name, text in json.loads(journal.read_bytes()).items():
        try:
            _write(data.path / name, os.fsencode(text))
        except OSError as error:
            if not os.path.isabs(name):
                raise
            log.warning("run 'git worktree repair' for %s: %s", name, explained(error))
    for each in top.with_submodules():
        if (directory := data.clone / each.git_directory).is_dir():
            (directory / git_directory.SERVED / "objects").mkdir(parents=True, exist_ok=True)
        else:  # Or what the daemon serves in it would make it seem to be there.
            gone = next(p for p in reversed([directory, *directory.parents]) if not p.is_dir())
            if not os.path.lexists(gone):
                make_whiteout(bytes(gone))
        own = data.clone / str(each.number)
        (own / "monitor").unlink(missing_ok=True)
        for name in ("objects", "private"):
            shutil.rmtree(own / name, ignore_errors=True)
    link = placement.dot_git(data)
    if link.is_symlink() and os.readlink(link).endswith("/clone/git"):
        link.unlink()
    sync_tree(data.clone / "git")
    journal.unlink()


def _write(path: Path, text: bytes) -> None:
    if path.name != ".git":
        return write_whole(path, text, path.stat().st_mode & 0o777 if path.exists() else 0o666)
    with path.open("wb") as file:  # A kill must not leave a draft in a work tree.
        file.write(text)
        file.flush()
        return os.fsync(file.fileno())
