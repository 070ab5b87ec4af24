"""Tells git which paths it has to look at again (`core.fsmonitor`).

The hook needs only a shell. It runs a script that is made as the hook looks its name up in
`.git/fsmount`, and that prints the answer with the shell's own `printf`.
"""

import os
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress

from cas.errors import CasError
from cas.tree import Directory
from fsmount.clone.callers import git_command_of, parent_of
from fsmount.clone.index import FIRST_TOKEN
from fsmount.clone.layer import CloneLayer
from fsmount.clone.state import Repository
from fsmount.clone.submodule_checkout import fetching_script
from fsmount.edits.directories import GONE
from fsmount.edits.errors import DAMAGE
from fsmount.edits.inodes import Inode
from fsmount.edits.lower import is_directory
from fsmount.edits.survey import survey
from fsmount.edits.syscalls import scan, status_of
from fsmount.edits.turns import in_turns

_ANY_NAME = b"/-"  # git looks through a directory again if it is told of any name in it.
_ELSEWHERE = r"{ printf 'elsewhere\0/\0'; exit; }"  # git then looks at everything.
# git names its directory in GIT_DIR unless that is plain `.git`. An added work tree's has no
# answers. We hear of a change to a shared mapping only once the kernel has written it back.
_HOOK = (
    'f() { g=${GIT_DIR:-.git}; [ -d "$g/%(answers)s" ] || %(elsewhere)s; '
    "case $2 in *[!0-9a-z:]*) set -- 2 other;; esac; "
    'sync -f . 2>/dev/null; . "$g/%(answers)s/$$.$2"; }; f'
)
# An edit that has been undone leaves no trace, except where the index differs from the commit.
_STAGED = (
    b"unset GIT_INTERNAL_SUPER_PREFIX\n"
    b"git -c core.fsmonitor=false diff-index --cached --name-only -z %b --\n"
)
# These change .gitmodules after they have asked, and would then stage it as it was.
_EDITS_MODULES: tuple[list[str], ...] = ([], ["mv"], ["rm"])


def hook_command(answers: str) -> str:
    """`answers` is the path in the git directory at which `Monitor.script_for` is served."""
    return _HOOK % {"answers": answers, "elsewhere": _ELSEWHERE}


class Monitor:
    """That of one repository. `is_new` says that its index was made for this mount."""

    def __init__(self, layer: CloneLayer, repository: Repository, *, is_new: bool) -> None:
        self._layer = layer
        self._commit = repository.commit.id.encode()
        self._cloned_at = os.fsencode(f"/{repository.path}").rstrip(b"/")
        self._is_new = is_new

    async def script_for(self, name: bytes, git_directory: bytes, caller: int) -> bytes:
        """What the hook gets under `name`. It vouches only for the work tree that it knows."""
        top = await self.work_tree()
        way = b"/.." * git_directory.count(b"/") + (top.place if top else self._cloned_at)
        check = b'[ . -ef "$g"%b ] || %b\n' % (_quoted(way), _ELSEWHERE.encode())
        is_locked = status_of(self._layer.upper.at(git_directory + b"/index.lock"))
        may_edit = (
            is_locked and (await git_command_of(await parent_of(caller)))[:1] in _EDITS_MODULES
        )
        token = name.partition(b".")[2]
        fetch = await fetching_script(await parent_of(caller)) if self._cloned_at else b""
        return check + fetch + await self.script(token, [b".gitmodules"] if may_edit else [])

    async def work_tree(self) -> Inode | None:
        """The directory that was cloned, wherever it has been moved, if anyone is using it."""
        if not self._cloned_at:
            return self._layer.inodes.root
        with suppress(*DAMAGE):
            node = await self._layer.lower.at(self._cloned_at)
            inode = self._layer.inodes.get(node.number if node else 0)
            if node and inode.links and inode.lower and inode.lower.path == node.path:
                return inode
        return None

    async def script(self, token: bytes, also: Iterable[bytes] = ()) -> bytes:
        """Prints a new token, and the paths that may have changed since `token`."""
        layer, top = self._layer, await self.work_tree()
        prefix = ((top.place if top else self._cloned_at) + b"/")[1:]
        is_first = self._is_new and token == FIRST_TOKEN
        since = layer.touched.since(layer.first_token if is_first else os.fsdecode(token))
        now = layer.touched.token().encode()

        def has_moved(paths: list[bytes]) -> bool:
            return any(path.endswith(b"/") and prefix.startswith(path) for path in paths)

        if since and has_moved(since):  # What was touched in it had another path then.
            since = None
        paths = [path async for path in (self._edited() if since is None else self._named(since))]
        if not top and has_moved(paths):  # Another directory has taken the submodule's place.
            return _printing([now, b"/"])
        paths = [path for path in paths if path.startswith(prefix) and path != prefix]
        paths += await self._in_directories([path for path in paths if path.endswith(b"/")])
        own = dict.fromkeys([*(path.removeprefix(prefix) for path in paths), *also])
        if since is None:
            return _printing([now, _ANY_NAME[1:], *own]) + _STAGED % self._commit
        return _printing([now, *own])

    async def _named(self, paths: list[bytes]) -> AsyncIterator[bytes]:
        async for path in in_turns(paths):
            if path.endswith(b"/"):
                yield path
                yield path[:-1]
            elif not await self._is_same_directory(path):
                yield path

    async def _is_same_directory(self, path: bytes) -> bool:
        """Whether it was and is a directory. If told of that, git would fetch all of it."""
        place = b"/" + path
        return self._layer.upper.has_directory(place) and bool(await self._was_directory(place))

    async def _was_directory(self, path: bytes | None) -> bool | None:
        """Whether the commit has one there. None if that part of it is damaged."""
        with suppress(*DAMAGE):
            return is_directory(await self._layer.lower.at(path))
        return None

    async def _edited(self) -> AsyncIterator[bytes]:
        """Yields what may differ from the commit, and a name in each directory that ever did."""
        async for edit in survey(self._layer.upper):
            path = edit.place[1:]
            if edit.is_directory and not edit.origin:
                yield path + _ANY_NAME
            was_directory = await self._was_directory(edit.covers)
            if edit.origin if edit.is_directory else was_directory is not False:
                yield path + b"/"
            if not edit.is_directory or edit.origin or not was_directory:
                yield path

    async def _in_directories(self, tops: list[bytes]) -> list[bytes]:
        """Returns a name in each directory at or below `tops`.

        git does not take it that what it knew of these is gone with a directory that has moved.
        """
        walked: dict[bytes, None] = {}
        pending = [top[:-1] for top in tops]
        while pending:
            if (path := pending.pop()) not in walked:
                walked[path] = None
                with suppress(CasError, *GONE):
                    pending += [path + b"/" + name for name in await self._directories_in(path)]
        return [path + _ANY_NAME for path in walked]

    async def _directories_in(self, path: bytes) -> set[bytes]:
        async with self._layer.visiting(b"/" + path) as inode:
            if inode is None or not inode.is_directory:
                return set()
            names = set()
            if inode.upper is not None:
                entries = scan(self._layer.upper.at(inode.place))
                names = {each.name for each in entries if each.is_dir(follow_symlinks=False)}
            if inode.lower:
                listing = await self._layer.lower.listing(inode.lower)
                names.update(name for name, entry in listing if isinstance(entry, Directory))
            return names - {b".git"}


def _printing(words: list[bytes]) -> bytes:
    return rb"printf '%s\0' " + b" ".join(map(_quoted, words)) + b"\n"


def _quoted(word: bytes) -> bytes:
    return b"'%b'" % word.replace(b"'", rb"'\''")
