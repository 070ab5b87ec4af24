"""Every entry of a commit, as git lists it."""

import stat
from pathlib import Path
from typing import NamedTuple

from cas.util.threads import run_blocking
from fsmount.clone.git_directory import git

SUBMODULE_MODE = 0o160000


class Item(NamedTuple):
    """A file, symlink, directory or submodule."""

    mode: int
    id: str
    path: bytes

    @property
    def is_blob(self) -> bool:
        return stat.S_ISREG(self.mode) or stat.S_ISLNK(self.mode)

    def is_file_named(self, *names: bytes) -> bool:
        is_likely = self.path.endswith(names) and stat.S_ISREG(self.mode)
        return is_likely and self.path.rpartition(b"/")[2] in names


async def items_of(directory: Path, commit: str) -> list[Item]:
    """A directory comes before what is in it."""
    output = await git(directory, "ls-tree", "-r", "-t", "-z", commit)

    def parse(line: bytes) -> Item:
        mode, _, rest = line.split(b" ", 2)
        object_id, _, path = rest.partition(b"\t")
        return Item(int(mode, 8), object_id.decode(), path)

    return await run_blocking(lambda: [parse(line) for line in output.split(b"\0")[:-1]])
