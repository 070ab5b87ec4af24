"""Lists what a local store keeps under a URI, and removes it."""

import json
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from cas.clients.reapi.qualifiers import Asset
from cas.errors import InputError, NotFoundError
from cas.server.reapi.local import LocalStore
from cas.server.reapi.query import Query, uri_hash
from cas.server.reapi.records import Record
from cas.util.text import quoted, redacted

Description = dict[str, Any]  # As JSON.


@dataclass
class _Item:
    """One push under all its URIs, or all the records of one thing that was fetched."""

    is_pushed: bool
    record: Record
    size: int = 0
    keys: list[bytes] = field(default_factory=list)
    labels: list[dict[str, Any]] = field(default_factory=list)  # 0.2.0 and earlier wrote none.

    @property
    def id(self) -> str:
        return min(self.keys).hex()[:12]

    def describe(self) -> Description:
        record, label = self.record, self.labels[0] if self.labels else {}
        return {
            "id": self.id,
            "kept_as": "pushed" if self.is_pushed else "fetched",
            "uris": sorted({each["uri"] for each in self.labels}),
            "qualifiers": label.get("qualifiers", {}),
            "instance": label.get("instance", ""),
            "type": "directory" if record.is_directory else "file",
            "digest": f"{record.digest.hash.hex()}/{record.digest.size}",
            "revision": next(iter(record.exact.values()), None),
            "bytes": self.size,
            "age_seconds": round(max(0, time.time() - record.time), 3),
            "expires_at": None if record.expires == math.inf else record.expires,
        }


class Inventory:
    """Blocks, and is safe in any thread. Looking does not count as a use."""

    def __init__(self, store: LocalStore) -> None:
        self._store = store

    def describe(self) -> Description:
        items = sorted(self._items(), key=lambda each: (not each.is_pushed, -each.record.time))
        return {"bytes": self._store.bytes_used(), "items": [each.describe() for each in items]}

    def remove(self, name: str, *, takes_all: bool) -> list[Description]:
        """`name` is a URI or an id. A file and a directory under one name count as one push."""
        hashed, plain = uri_hash(name), set(self._plain_keys(name))
        found = [
            item
            for item in self._items()
            if name == item.id
            or not plain.isdisjoint(item.keys)
            or any(name == each["uri"] or hashed == each["uri_hash"] for each in item.labels)
        ]
        if not found:
            raise NotFoundError(
                f"the store has nothing under {quoted(redacted(name))}; see 'fsmount store list'"
            )
        described = [item.describe() for item in found]
        pushes = [each for each in described if each["kept_as"] == "pushed"]
        variants = {json.dumps([each["instance"], each["qualifiers"]]) for each in pushes}
        # A URI as it is listed lacks its query, in which pushes may differ too.
        is_exact = all(
            name == item.id or any(hashed == each["uri_hash"] for each in item.labels)
            for item in found
            if item.is_pushed and item.labels
        )
        if len(pushes) > 1 and (len(variants) > 1 or not is_exact) and not takes_all:
            raise InputError(
                f"{len(pushes)} different pushes have that URI; give --all, or the id of one "
                "from 'fsmount store list'"
            )
        self._store.forget([key for item in found for key in item.keys])
        return described

    def _plain_keys(self, uri: str) -> Iterator[bytes]:
        """Yields the keys of a push without qualifiers, by which one without a label is found."""
        for function, is_directory in product(self._store.functions, (True, False)):
            yield Query.all_of(Asset((uri,)), "", function, is_directory)[0].pushed_key

    def _items(self) -> list[_Item]:
        store = self._store
        holds, labels = store.holds_by_key(), store.labels()
        groups: dict[object, list[tuple[bytes, Record, Any]]] = defaultdict(list)
        for key, data in store.peek_records(list(holds.keys() | labels.keys())).items():
            record, label = Record.decode(data), json.loads(labels.get(key, b"null"))
            if record.expires > time.time():
                fetched = label and (label["uri_hash"], label["instance"], record.digest)
                groups[holds.get(key, fetched)].append((key, record, label))
        items = []
        for group, members in groups.items():
            members.sort(key=lambda each: -each[1].time)
            item = _Item(isinstance(group, int), members[0][1])
            item.keys = [key for key, _, _ in members]
            item.labels = [label for _, _, label in members if label]
            item.size = item.labels[0]["bytes"] if item.labels else store.bytes_held(item.keys[0])
            items.append(item)
        return items
