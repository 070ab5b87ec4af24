"""A git directory for one process: links to the entries of the real one, and its own index."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from cas.sources.git import program
from cas.util.threads import run_blocking
from fsmount.clone.old_git.assume_unchanged import marked

_MAY_APPEAR = ("packed-refs", "shallow")
_DRAFT = "draft"


class PrivateDirectory:
    """Its index is the real one until `mark_unchanged` has been called."""

    def __init__(self, path: Path, real: Path) -> None:
        self.path = path
        self._real = real
        self._draft = path / _DRAFT

    async def mark_unchanged(
        self, index: str, work_tree: Path, id_bytes: int, but_those_in: Sequence[str] = ()
    ) -> None:
        """Marks as assume-unchanged each entry that the monitor vouches for. It uses the mount.

        `index` is a name, as a hook may be given another than "index". `but_those_in` are arguments
        of `git diff-index`: git is to look for itself at the entries that this lists.
        """
        git = partial(program.git, self._real, work_tree=work_tree, uses_monitor=True)
        git = partial(git, variables={"GIT_INDEX_FILE": str(self._draft)})
        await run_blocking(os.link, self._real / index, self._draft)
        if await run_blocking(lambda: any(self._real.glob("sharedindex.*"))):
            await git("update-index", "--no-split-index")
        if but_those_in:
            listed = ("--cached", "--name-only", "-z", "--diff-filter=AMT")
            paths = await git("diff-index", *listed, *but_those_in, "--")
            await git("update-index", "--no-fsmonitor-valid", "-z", "--stdin", given=paths)
        listing = await git("ls-files", "-fz")
        await run_blocking(self._install, index, listing, id_bytes)

    def _install(self, index: str, listing: bytes, id_bytes: int) -> None:
        paths = {line[2:] for line in listing.split(b"\0") if line.startswith(b"h")}
        data, status = self._draft.read_bytes(), self._draft.stat()
        self._draft.unlink()  # It may be the real index too.
        self._draft.write_bytes(marked(data, paths, id_bytes))
        # git distrusts an entry that is as new as the index.
        os.utime(self._draft, ns=(status.st_atime_ns, status.st_mtime_ns))
        lock = self.path / f"{index}.lock"  # git writes an index whenever it gets the chance.
        lock.unlink(missing_ok=True)  # It may lead to a real one, which is gone in a moment.
        lock.touch()
        self._draft.replace(self.path / index)


@contextmanager
def private_directory(real: Path, scratch: Path) -> Iterator[PrivateDirectory]:
    """Blocks at both ends."""
    scratch.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True) as name:
        # As deep as a submodule's own, in which git may have put a relative core.worktree.
        path = Path(name, *"_" * (len(real.parts) - len(Path(name).parts)))
        path.mkdir(parents=True, exist_ok=True)
        for each in {*os.listdir(real), *_MAY_APPEAR} - {"HEAD", _DRAFT}:
            (path / each).symlink_to(real / each)
        shutil.copy(real / "HEAD", path)  # git takes a link for the name of a branch.
        yield PrivateDirectory(path, real)
