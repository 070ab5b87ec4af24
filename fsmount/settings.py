"""What the user asked for. Light to import, as every command needs it."""

from dataclasses import dataclass
from pathlib import Path

import platformdirs

from cas.clients.reapi.remote import Remote
from cas.sources.spec import SourceSpec
from cas.util.listen import Listen

DEFAULT_TIMEOUT = 60.0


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

    @property
    def label(self) -> str:
        return str(self.source or self.config)
