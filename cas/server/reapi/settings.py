"""What the operator asked for. Light to import."""

from dataclasses import dataclass
from pathlib import Path

from cas.cache.directory import MAX_SIZE, MIN_SIZE
from cas.clients.reapi.remote import Remote
from cas.fetching.origin_policy import Allowance
from cas.server.exposure import Exposure
from cas.util.listen import Listen

_WORK_SHARE = 8
MIN_STORE_SIZE, MAX_STORE_SIZE = 2 * MIN_SIZE, _WORK_SHARE * MAX_SIZE


@dataclass(frozen=True)
class Settings:
    exposure: Exposure
    store: Path
    store_size: int
    allowances: tuple[Allowance, ...]
    pushers: frozenset[str]  # Names in client certificates.
    max_age: float
    timeout: float
    fetch_timeout: float
    metrics: Listen | None
    upstream: Remote | None

    @property
    def work_size(self) -> int:
        """The part of `store_size` for the fetcher's own cache, which holds git's objects."""
        return max(MIN_SIZE, self.store_size // _WORK_SHARE)
