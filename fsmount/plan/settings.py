"""What the user asked for. Light to import, as every command needs it."""

import re
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from cas.clients.reapi.remote import Remote
from cas.errors import InputError
from cas.sources.spec import SourceSpec
from cas.util.listen import Listen
from cas.util.text import quoted

DEFAULT_TIMEOUT = 60.0
DEFAULT_MAX_INODES = 340_000
_FEWEST_INODES = 1000


def parse_max_inodes(text: str) -> int:
    found = re.fullmatch(r"([0-9]{1,12}|[0-9]{1,3}(?:[,_][0-9]{3}){1,3}) ?([kKmM]?)", text.strip())
    if not found:
        raise InputError(f"{quoted(text)} is not a number of inodes, such as 500000 or 2M")
    count = int(found[1].replace(",", "")) * {"": 1, "k": 1000, "m": 1_000_000}[found[2].lower()]
    if count < _FEWEST_INODES:
        raise InputError(f"the limit must be at least {_FEWEST_INODES} inodes")
    return count


def default_cache_dir() -> Path:
    return platformdirs.user_cache_path("fsmount")


@dataclass(frozen=True)
class Access:
    """How sources are read, whichever they are."""

    cache_dir: Path
    cache_size: int | None = None
    timeout: float = DEFAULT_TIMEOUT
    offline: bool = False
    serves_unverified: bool = False
    prefetches: bool = True


@dataclass(frozen=True)
class CloneOptions:
    """What `fsmount clone` was asked for, beside a mount."""

    depth: int | None = None
    has_submodules: bool = True
    waits: bool = False  # For the history, before the mount is ready.


@dataclass(frozen=True)
class MountPlan:
    """Everything that one `fsmount mount` was asked for."""

    mount_point: Path
    access: Access
    source: SourceSpec | None  # Or else there is a config.
    config: Path | None
    remote: Remote | None
    max_staleness: float | None
    lock: Path | None
    is_locked: bool
    writable: Path | None
    allow_other: bool
    metrics: Listen | None
    noexec: bool
    overlay: str | None = None  # With `writable`: "kernel", "daemon", or None for either.
    clone: CloneOptions | None = None
    # Each with the source of a config that its paths are in, or "" for the whole mount.
    profiles: tuple[tuple[str, Path], ...] = ()
    record: Path | None = None
    output_service: Path | None = None  # The socket of an `outputs:` mount.
    max_inodes: int = DEFAULT_MAX_INODES
    # A config's link leads to the mount point, which so exists only while it is mounted. What was
    # written to a bare directory would be hidden.
    is_behind_link: bool = False

    @property
    def label(self) -> str:
        return str(self.source or self.config)
