"""A bare repository of our own in the cache, and reading objects from it."""

import re
import shutil
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import IO

from cas.digest import SHA1, SHA256
from cas.errors import DiskError, UnavailableError
from cas.fetching.checks import Check
from cas.sources.git import program
from cas.util.chunks import Content
from cas.util.durable import write_whole
from cas.util.locks import locked_async
from cas.util.threads import run_blocking

_READ_BYTES = 1 << 20

# Given an object's id in hex, its type, its size and its unchecked content, which it must use up.
Take = Callable[[bytes, bytes, int, Content], None]


def object_check(kind: bytes, raw_id: bytes, size: int | None) -> Check:
    """git checks an object when it arrives, but not when it reads it from the disk again."""
    hasher = (SHA1 if len(raw_id) == len(SHA1.empty_hash) else SHA256).new()
    hasher.update(b"%b %d\0" % (kind, size or 0))
    return Check("git id", hasher, raw_id)


def is_blob_of(raw_id: bytes, content: bytes) -> bool:
    check = object_check(b"blob", raw_id, len(content))
    check.hasher.update(content)
    return check.hasher.digest() == raw_id


class BareRepository:
    """A bare repository at a path, which need not exist yet."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.run = partial(program.try_git, path)

    @property
    def hash_name(self) -> str | None:
        """The repository's hash function, which is None if there is no repository here."""
        try:
            return "sha256" if b"sha256" in (self.path / "config").read_bytes() else "sha1"
        except FileNotFoundError:
            return None

    def create(self, hash_name: str) -> None:
        """Makes it by hand, which is quicker than `git init` and leaves the templates out."""
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.discard()
        for leftover in self.path.iterdir():
            shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()
        for name in ("objects/pack", "refs"):
            (self.path / name).mkdir(parents=True)
        (self.path / "HEAD").write_text("ref: refs/heads/unused\n")
        extensions = "[extensions]\nobjectFormat = sha256\n" if hash_name == "sha256" else ""
        config = f"[core]\nrepositoryFormatVersion = 1\nbare = true\n{extensions}"
        (self.path / "config").write_text(config)

    def has_mark(self, name: str) -> bool:
        return (self.path / f"fsmount-{name}").exists()

    def mark(self, name: str) -> None:
        (self.path / f"fsmount-{name}").touch()

    @asynccontextmanager
    async def locked(self, on_wait: Callable[[int], object]) -> AsyncIterator[None]:
        """Exclude other fetches into it. Theirs have deadlines, so waiting counts as progress."""
        seen = None

        async def on_busy() -> None:
            nonlocal seen
            if seen != (seen := await run_blocking(self._incoming_bytes)):
                on_wait(1)

        async with locked_async(self.path.with_suffix(".lock"), file_mode=0o600, on_busy=on_busy):
            await run_blocking(self._remove_leftovers)
            yield

    def _remove_leftovers(self) -> None:
        """Removes what a git that was killed has left."""
        for pattern in ("*.lock", "refs/**/*.lock", "objects/pack/tmp_*", "objects/pack/*.keep"):
            for leftover in self.path.glob(pattern):
                leftover.unlink(missing_ok=True)

    def _incoming_bytes(self) -> int:
        try:
            return sum(path.stat().st_size for path in self.path.glob("**/objects/pack/*"))
        except FileNotFoundError:
            return -1

    async def blob_ids(self) -> set[bytes]:
        """Returns the raw ids of all its blobs."""
        listed = await self.run("cat-file", "--batch-all-objects", "--unordered", "--batch-check")
        found = re.findall(rb"(?m)^([0-9a-f]+) blob ", listed.output)
        return {bytes.fromhex(each.decode()) for each in found}

    async def add_blobs(self, contents: Iterable[bytes]) -> None:
        """Adds them as one pack."""
        given = b"".join(b"blob\ndata %d\n%b\n" % (len(each), each) for each in contents)
        settings = ("-c", "fastimport.unpackLimit=0", "-c", "core.fsync=none")
        if (done := await self.run(*settings, "fast-import", "--quiet", given=given)).status:
            cause = done.said.strip().partition("\n")[0].removeprefix("fatal: ")
            raise DiskError(f"cannot write to {self.path}: {cause}")

    def absorb(self, other: "BareRepository") -> None:
        """Takes the objects of another, whose refs replace its own. Blocks."""
        files = (path for path in other.path.glob("objects/*/*") if path.parent.name != "info")
        for path in sorted(files, key=lambda path: path.suffix == ".idx"):  # It shows git a pack.
            (target := self.path / path.relative_to(other.path)).parent.mkdir(exist_ok=True)
            path.replace(target)
        lists = (each.path / "shallow" for each in (self, other))
        if ends := {end for path in lists if path.exists() for end in path.read_bytes().split()}:
            write_whole(self.path / "shallow", b"".join(each + b"\n" for each in sorted(ends)))
        shutil.rmtree(self.path / "refs")
        (other.path / "refs").rename(self.path / "refs")

    async def read(self, names: Sequence[bytes], take: Take, *, skips_damage: bool = False) -> None:
        """Passes each of the objects that are here to `take`, in a worker thread."""
        left = deque(names if self.hash_name else ())
        env = program.environment(self.path, variables={"GIT_ALLOW_PROTOCOL": ""})
        while left:
            command = ["git", "cat-file", "--batch", "--buffer"]
            given = b"\n".join(left) + b"\n"
            async with program.started(command, env, given) as process:
                assert process.stdout
                read = partial(_read_objects, process.stdout, left, take)
                try:
                    await run_blocking(read, abandon=True)
                except DamagedRepositoryError:
                    if not skips_damage:
                        raise
                    left.popleft()

    def discard(self) -> None:
        """Makes the next fetch start the repository afresh."""
        (self.path / "config").unlink(missing_ok=True)


class DamagedRepositoryError(UnavailableError):
    """A bare repository of ours cannot be read. Fetching again cures that."""

    def __init__(self) -> None:
        super().__init__("git could not read its copy in the cache")


def _read_objects(output: IO[bytes], left: deque[bytes], take: Take) -> None:
    """Takes each name off `left` once it has been dealt with."""

    def read(size: int) -> bytes:
        if len(data := output.read(size)) < size:
            raise DamagedRepositoryError
        return data

    while left:
        header = output.readline().split()
        if header[-1:] not in ([b"missing"], [b"ambiguous"]):
            if len(header) != 3:
                raise DamagedRepositoryError
            size = int(header[2])
            chunks = (read(min(rest, _READ_BYTES)) for rest in range(size, 0, -_READ_BYTES))
            take(header[0], header[1], size, read(size) if size <= _READ_BYTES else chunks)
            output.read(1)
        left.popleft()
