"""A git directory for one process: links to the entries of the real one, and its own index."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from cas.util.threads import run_blocking
from fsmount.clone.assume_unchanged import marked
from fsmount.clone.git_directory import git_in_mount

_MAY_APPEAR = ("packed-refs", "shallow")


class PrivateDirectory:
    """Its methods use the mount. `index` is a name, as a hook may be given another than "index"."""

    def __init__(self, path: Path, real: Path, work_tree: Path) -> None:
        self.path = path
        self._real = real
        self._draft = path / "draft"
        self._git = partial(git_in_mount, real, work_tree, self._draft)

    async def mark_unchanged(self, index: str, id_bytes: int) -> None:
        """Marks as assume-unchanged each entry that the monitor vouches for."""
        await run_blocking(partial(os.link, self._real / index, self._draft))
        listing = await self._git("ls-files", "-fz")

        def mark() -> None:
            paths = {line[2:] for line in listing.split(b"\0") if line.startswith(b"h")}
            data, status = self._draft.read_bytes(), self._draft.stat()
            self._draft.unlink()  # It is the real index too.
            self._draft.write_bytes(marked(data, paths, id_bytes))
            # git distrusts an entry that is as new as the index.
            os.utime(self._draft, ns=(status.st_atime_ns, status.st_mtime_ns))
            self._install(index)

        await run_blocking(mark)

    async def drop_monitor(self, index: str) -> None:
        """Then git looks at, and so fetches, every file that it is asked about."""
        await run_blocking(partial(os.link, self._real / index, self._draft))
        await self._git("update-index", "--no-fsmonitor")
        await run_blocking(partial(self._install, index))

    def _install(self, index: str) -> None:
        """With a lock, as git writes an index whenever it gets the chance."""
        lock = self.path / f"{index}.lock"
        lock.unlink(missing_ok=True)  # It may lead to a real one, which is gone in a moment.
        lock.touch()
        self._draft.replace(self.path / index)


@contextmanager
def private_directory(real: Path, work_tree: Path, scratch: Path) -> Iterator[PrivateDirectory]:
    """Blocks at both ends."""
    scratch.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True) as path:
        for name in {*os.listdir(real), *_MAY_APPEAR} - {"HEAD", "draft"}:
            Path(path, name).symlink_to(real / name)
        shutil.copy(real / "HEAD", path)  # git takes a link for the name of a branch.
        yield PrivateDirectory(Path(path), real, work_tree)
