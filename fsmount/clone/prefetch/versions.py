"""Asks a clone's commits and trees which versions of files they have. No blob is read."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import trio

from cas.sources.git import program
from fsmount.clone.git_directory import WITHOUT_USER

_RAW = ("--format=@%H %P", "--raw", "-r", "-z", "--no-abbrev", "--no-renames", "--root")
_LOG = ("log", *_RAW, "--ignore-missing", "--stdin")
# A commit and its parents, or the modes and ids that a path has in those parents and in it.
_RECORD = re.compile(rb"\n?(?:@([0-9a-f ]+)|:+((?:\d{6} )+)([0-9a-f ]+) [A-Z]+\0([^\0]+)|)\0")
_NO_BLOB = (b"000000", b"160000")
_READ_BYTES = 64 << 10


class Version(NamedTuple):
    """A blob, and a place where it is."""

    id: str
    path: bytes
    commit: str


# Is given versions as they are found, and returns whether it has had enough.
Take = Callable[[list[Version]], bool | None]


class Versions:
    """Runs git on a clone's objects, without the settings that would have it fetch or verify."""

    def __init__(self, directory: Path, plain: Path) -> None:
        """`plain` is any repository of the same hash function that has no remote."""
        self._directory, self._plain = directory, plain
        self._variables = {
            **WITHOUT_USER,
            "GIT_OBJECT_DIRECTORY": str(directory / "objects"),
            "GIT_SHALLOW_FILE": str(directory / "shallow"),
            "GIT_LITERAL_PATHSPECS": "1",
        }

    async def tips(self) -> list[str]:
        """Returns the commits that refs name, newest first."""
        arguments = "--no-walk", "--ignore-missing", "--all", "FETCH_HEAD", "--"
        return (await program.git(self._directory, "rev-list", *arguments)).decode().split()

    async def absent(self, ids: Iterable[str]) -> set[str]:
        """Returns those of `ids` that git has not got."""
        options = {"given": _lines(ids), "variables": self._variables}
        told = await program.git(self._plain, "cat-file", "--batch-check", "--buffer", **options)
        return set(re.findall(r"(\w+) missing", told.decode()))

    async def changed_by(self, commits: Iterable[str], take: Take) -> None:
        """Finds both sides of what each of `commits` itself has changed."""
        await self._scan([*_LOG, "--no-walk", "-m", "--first-parent"], commits, take)

    async def since_the_start(self, commits: Iterable[str], take: Take, *paths: bytes) -> None:
        """Finds both sides of each change that has led to `commits`, newest first."""
        await self._scan([*_LOG, "-c", "--", *map(os.fsdecode, paths)], commits, take)

    async def differing(self, commits: Iterable[str], base: str, take: Take, *paths: bytes) -> None:
        """Finds both sides of what differs between each of `commits` and `base`."""
        arguments = ["diff-tree", *_RAW, "--stdin", "--", *map(os.fsdecode, paths)]
        await self._scan(arguments, (f"{each} {base}" for each in commits), take)

    async def _scan(self, arguments: Sequence[str], lines: Iterable[str], take: Take) -> None:
        env, parser = program.environment(self._plain, variables=self._variables), _Parser()
        async with program.started(["git", *arguments], env, _lines(lines)) as process:
            assert process.stdout
            while True:
                await trio.lowlevel.wait_readable(process.stdout.fileno())
                data = os.read(process.stdout.fileno(), _READ_BYTES)
                if not data or take(parser.feed(data)):
                    return


class _Parser:
    """Reads git's raw format, which may be cut anywhere."""

    def __init__(self) -> None:
        self._rest = b""
        self._commits = [""]

    def feed(self, data: bytes) -> list[Version]:
        data, at, found = self._rest + data, 0, []
        while record := _RECORD.match(data, at):
            at = record.end()
            commits, modes, ids, path = record.groups()
            if commits:
                self._commits = commits.decode().split()
            elif path:
                sides = list(zip(modes.split(), ids.decode().split(), strict=False))
                for (mode, each), commit in zip([sides.pop(), *sides], self._commits, strict=False):
                    if mode not in _NO_BLOB:
                        found.append(Version(each, path, commit))
        self._rest = data[at:]
        return found


def _lines(lines: Iterable[str]) -> bytes:
    return "".join(f"{each}\n" for each in lines).encode()
