"""Claims a server's directory for one process, and checks that it is a store that we can read."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from cas.errors import InputError
from cas.util.durable import sync_directory, write_whole
from cas.util.locks import locked
from cas.util.text import read_saved_text

_MAX_MARKER_BYTES = 64 << 10
_LOCK_SECONDS = 2.0  # `fsmount store` may have it for a moment.


class BusyError(InputError):
    """A server has the store."""


@dataclass(frozen=True)
class StoreFormat:
    """A kind of store, and the file that marks a directory as one."""

    version: int
    marker_name: str
    marker: bytes  # With %d for the version.
    version_in: Callable[[bytes], int]
    is_in_the_way: Callable[[str], bool]  # Of a name in a directory that is not a store yet.

    @contextmanager
    def claimed(self, path: Path) -> Iterator[None]:
        """Creates the store, or opens it. Blocks on the disk."""
        if path.exists() and not path.is_dir():
            raise InputError(f"the store {path} is not a directory")
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        busy = BusyError(f"another server is using the store {path}")
        with locked(path, or_raise=busy, after=_LOCK_SECONDS):
            if (path / self.marker_name).exists():
                self._check(path / self.marker_name)
            elif any(map(self.is_in_the_way, os.listdir(path))):
                raise InputError(
                    f"{path} has other files in it, from something else; "
                    "give --store an empty directory"
                )
            else:
                write_whole(path / self.marker_name, self.marker % self.version, 0o600)
                sync_directory(path.parent)
            yield

    @contextmanager
    def opened(self, path: Path) -> Iterator[None]:
        """Locks a store that exists, and creates nothing."""
        with locked(path, or_raise=BusyError(f"a server is using the store {path}")):
            self._check(path / self.marker_name)
            yield

    def _check(self, marker: Path) -> None:
        try:
            found = self.version_in(read_saved_text(marker, _MAX_MARKER_BYTES))
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{marker} is damaged, or is not fsmount's") from None
        if found > self.version:
            raise InputError(
                f"the store {marker.parent} has format {found}, and this version reads up to "
                f"{self.version}; upgrade fsmount"
            )


def remove_drafts(folder: Path) -> None:
    """The folder itself stays, as a full disk may not let it be made again."""
    for draft in folder.iterdir():
        with suppress(OSError):
            draft.unlink()
