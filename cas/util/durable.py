"""Files that are whole or absent, also after a crash or a power loss."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_SYNCS_AT_ONCE = 8  # Those that wait together share one commit of the journal.


def sync_directory(path: Path) -> None:
    _sync(path, os.O_DIRECTORY)


def _sync(path: Path | str, flags: int) -> None:
    descriptor = os.open(path, os.O_RDONLY | flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_tree(top: Path) -> None:
    """Syncs all that is below `top`, although some of it may vanish meanwhile."""
    from concurrent.futures import ThreadPoolExecutor  # Most mounts need not import it.

    def sync(path: str) -> None:
        with suppress(FileNotFoundError):
            if stat.S_IFMT(os.lstat(path).st_mode) in (stat.S_IFREG, stat.S_IFDIR):
                _sync(path, os.O_NOFOLLOW)

    paths = [os.path.join(at, name) for at, _, names in os.walk(top) for name in (".", *names)]
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as threads:
        list(threads.map(sync, paths))


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """A draft that takes the place of `path` if the block ends normally. Blocks on the disk."""
    if path.exists() and not path.is_file():  # Root could put a file in the place of /dev/null.
        raise OSError(errno.EINVAL, "Not a regular file", path)
    draft = path.with_name(f".{path.name[:100]}.{os.urandom(6).hex()}.draft")
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(FileNotFoundError):
            draft.unlink()
    sync_directory(path.parent)


def write_whole(path: Path, data: bytes, mode: int = 0o666) -> None:
    with replacing(path, mode) as file:
        file.write(data)
