"""Changes a git directory on the disk while git is using it through the mount.

Our own git never works in the mount, as it would wait for us. So the layer and the kernel have to
be told of each file, and before the lock on that file is released.
"""

import os
import shutil
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from pathlib import Path

from cas.errors import UnavailableError
from cas.util.durable import sync_tree
from cas.util.threads import run_blocking
from fsmount.clone import git_directory
from fsmount.clone.state import Repository
from fsmount.edits.inodes import Inode
from fsmount.edits.operations import LayerOperations
from fsmount.edits.syscalls import status_of

_REFS = ("HEAD", "packed-refs", "shallow", "refs", "reftable")
_Files = dict[str, bytes]


class MountedDirectory:
    """The git directory of one repository. `folder` is the clone's."""

    def __init__(self, operations: LayerOperations, folder: Path, repository: Repository) -> None:
        self.path = folder / repository.git_directory
        self._scratch = folder / str(repository.number) / "refs.git"
        self._place = os.fsencode(repository.git_place)
        self._operations = operations
        self._layer = operations.layer
        self._stale: list[tuple[int, bytes]] = []

    def exists(self) -> bool:
        """False once the user has removed it, or put another in its place."""
        return self._layer.upper.has_directory(
            b"%b/%b" % (self._place, git_directory.SERVED.encode())
        )

    async def add_objects(self, source: Path) -> None:
        for name in await run_blocking(git_directory.link_objects, source, self.path):
            self._note(name)
        await self._tell_kernel()

    @asynccontextmanager
    async def revised(self) -> AsyncIterator[Path]:
        """Yields a copy with the refs and the shallow boundary, whose changes are then taken over.

        Raises UnavailableError, with nothing changed, if the user's git has got in between.
        """
        before = await run_blocking(self._make_copy)
        yield self._scratch
        after = await run_blocking(_refs_in, self._scratch)
        await run_blocking(sync_tree, self._scratch)
        changed = [name for name in before | after if before.get(name) != after.get(name)]
        # What is named by another file comes before that, and goes after it.
        changed.sort(key=lambda name: (name not in after, name in before))
        try:
            with ExitStack() as locks:
                for name in changed:
                    locks.enter_context(self._locked(name))
                now = await run_blocking(_refs_in, self.path)
                if now.keys() != before.keys() or any(now.get(n) != before.get(n) for n in changed):
                    raise UnavailableError(f"another git keeps changing {self.path}")
                for name in changed:
                    with self._replacing(name) as path:
                        (self._scratch / name).replace(path) if name in after else path.unlink()
                await self._tell_kernel()
        finally:
            await self._tell_kernel()
        await run_blocking(shutil.rmtree, self._scratch)

    def _make_copy(self) -> _Files:
        shutil.rmtree(self._scratch, ignore_errors=True)
        (self._scratch / "refs").mkdir(parents=True)
        (self._scratch / "objects").symlink_to(self.path / "objects")
        config = (self.path / "config").read_bytes() + b"\n[core]\nworktree = .\n"
        files = _refs_in(self.path)
        for name, text in (files | {"config": config}).items():
            (self._scratch / name).parent.mkdir(parents=True, exist_ok=True)
            (self._scratch / name).write_bytes(text)
        return files

    @contextmanager
    def _locked(self, name: str) -> Iterator[None]:
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as lock:
            lock.enter_context(git_directory.locked(self.path / name))
            try:
                yield
            finally:
                with self._replacing(f"{name}.lock"):
                    lock.close()

    @contextmanager
    def _replacing(self, name: str) -> Iterator[Path]:
        _, _, known = self._known(name)
        if known:  # Someone may have it open, and its number must not be used again meanwhile.
            self._layer.inodes.descriptor(known)
        yield self.path / name
        self._note(name)

    def _known(self, name: str) -> tuple[Inode, bytes, Inode | None]:
        """The last directory on the way that the layer knows, the next name, and what has that."""
        directory = self._layer.inodes.root
        *folders, last = (self._place + b"/" + os.fsencode(name)).split(b"/")[1:]
        for each in folders:
            if (inner := (directory.children or {}).get(each)) is None:
                return directory, each, None
            directory = inner
        return directory, last, (directory.children or {}).get(last)

    def _note(self, path: str) -> None:
        directory, name, known = self._known(path)
        status = status_of(self._layer.upper.at(directory.place + b"/" + name))
        if known and not (status and status.st_ino == known.upper):
            self._layer.inodes.detach(directory, name)
        if directory.names is not None:
            (directory.names.add if status else directory.names.discard)(name)
        self._stale.append((directory.number, name))

    async def _tell_kernel(self) -> None:
        stale, self._stale = self._stale, []
        await self._operations.forget_names(stale)
        await self._operations.pages.forget_pages(list({number for number, _ in stale}))


def _refs_in(directory: Path) -> _Files:
    files, pending = {}, list(_REFS)
    while pending:
        with suppress(FileNotFoundError):
            if (path := directory / (name := pending.pop())).is_dir():
                pending += (f"{name}/{each}" for each in os.listdir(path))
            elif not name.endswith(".lock"):
                files[name] = path.read_bytes()
    return files
