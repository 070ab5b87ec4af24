"""What the user asked for. Light to import, as every command needs it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import platformdirs

from cas.qualifiers import Asset
from cas.reapi.remote import Remote
from cas.text import redacted

DEFAULT_TIMEOUT = 60.0
DEFAULT_FETCH_TIMEOUT = 600.0


def default_cache_dir() -> Path:
    return platformdirs.user_cache_path("fsmount")


@dataclass(frozen=True)
class Source:
    text: str = field(repr=False)
    remote: Remote | None = None
    mirrors: tuple[str, ...] = field(default=(), repr=False)
    qualifiers: Mapping[str, str] = field(default_factory=dict, repr=False)
    max_age: float | None = None
    digest_function: str | None = None
    fetch_timeout: float = DEFAULT_FETCH_TIMEOUT
    # Ask the origin again when it is used after this many seconds.
    max_staleness: float | None = None

    def __str__(self) -> str:
        return redacted(self.text)

    @property
    def scheme(self) -> str:
        scheme, colon, _ = self.text.partition(":")
        return scheme.lower() if colon else ""

    @property
    def asset(self) -> Asset:
        return Asset((self.text, *self.mirrors), self.qualifiers, self.max_age)


@dataclass(frozen=True)
class Access:
    """How sources are read, whichever they are."""

    cache_dir: Path
    cache_size: int | None = None
    timeout: float = DEFAULT_TIMEOUT
    offline: bool = False
