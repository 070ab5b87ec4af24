"""Fetches in one batch the files that a running git command is going to compare.

git asks for all the blobs that it lacks at once. But it takes those of the cloned commit to be at
hand, and reads them one by one, which would cost a round trip each. Nothing but its command line
tells which they will be. A wrong guess is dropped, and so costs only time.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import trio
from cachetools import TTLCache

from cas.errors import CasError
from cas.fetching.named_entry import NamedEntry
from cas.sources.git.program import git
from fsmount.clone.callers import git_command_of
from fsmount.clone.objects import Blobs
from fsmount.view.nodes import Node

_REMEMBERED_CALLERS, _REMEMBERED_SECONDS = 64, 60.0
_LONGEST_SECONDS = 30.0
_UNREAD = "--diff-filter=d"  # A checkout removes a file without looking at it.
_RAW = ("--raw", "-z", "--no-abbrev", "--no-renames", "--no-relative", "--no-ext-diff")


def guesses(command: Sequence[str]) -> Iterator[list[str]]:
    """Arguments with which `git diff` may list the files that `command` reads."""
    named = ("@{-1}" if word == "-" else word for word in command)
    words = [word for word in named if not word.startswith("-")]
    match words:
        case ["switch" | "checkout" | "reset", *_, target]:
            yield [_UNREAD, "HEAD", target]
            yield [_UNREAD, "HEAD", f"origin/{target}"]
        case ["rebase", *names]:
            yield [_UNREAD, "HEAD", names[0] if names else "@{upstream}"]
        case ["merge", *names]:
            for name in names[-2:] or ["@{upstream}"]:
                yield [f"HEAD...{name}"]
        case ["cherry-pick" | "revert" | "show", name]:
            yield [name if ".." in name else f"{name}^!"]
        case ["diff", name]:
            yield [name] if ".." in name else [name, "HEAD"]
        case ["diff", first, second]:
            yield [f"{first}..{second}"]


class Comparisons:
    """Those in one repository."""

    def __init__(self, directory: Path, blobs: Blobs, nursery: trio.Nursery) -> None:
        self._directory = directory
        self._blobs = blobs
        self._nursery = nursery
        self._callers: TTLCache[int, None] = TTLCache(_REMEMBERED_CALLERS, _REMEMBERED_SECONDS)

    def note_miss(self, node: Node, caller: int) -> None:
        """The thread `caller` has to wait for a file."""
        if isinstance(node.entry, NamedEntry) and caller not in self._callers:
            self._callers[caller] = None
            # In whichever form it is shown, its name ends in the blob's id.
            missed = node.entry.key.hex()[-len(self._blobs.commit) :]
            self._nursery.start_soon(self._fetch_the_rest, missed, caller)

    async def _fetch_the_rest(self, missed: str, caller: int) -> None:
        with trio.move_on_after(_LONGEST_SECONDS):
            for arguments in guesses(await git_command_of(caller)):
                with suppress(CasError):
                    if missed in (ids := await self._compared(arguments)):
                        await self._blobs.expect(ids)
                        return

    async def _compared(self, arguments: list[str]) -> list[str]:
        output = await git(self._directory, "diff", *_RAW, *arguments, "--")
        records = output.split(b"\0")[:-1:2]  # :MODE MODE ID ID LETTER, and then the path.
        return [each.decode() for record in records for each in record.split()[2:4]]
