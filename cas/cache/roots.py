"""What each source last resolved to, so that it can be mounted without its origin."""

import hashlib
import json
from typing import Any

from cas.cache.store import Cache

Root = dict[str, Any]


class RootRecord:
    def __init__(self, cache: Cache, *source: object) -> None:
        """`source` is whatever decides the content, as JSON values, and no credentials."""
        self._cache = cache
        # Hashed, since a URL's query can be a secret and keys are limited in length.
        self._key = b"root:" + hashlib.sha256(json.dumps(source).encode()).digest()

    def load(self) -> Root | None:
        stored = self._cache.get(self._key)
        return None if stored is None else dict(json.loads(stored))

    def save(self, root: Root) -> None:
        self._cache.put_nowait([(self._key, json.dumps(root).encode())])
