"""A whole cluster as arv-mount lays it out: projects, shares, tags and collections by name."""

import math
import os
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar
from weakref import WeakValueDictionary

import trio
from cachetools import LRUCache

from cas.clients.arvados.api import Record, modified_ns
from cas.clients.arvados.identifiers import PORTABLE_DATA_HASH, is_collection, is_project
from cas.errors import InputError, NotFoundError
from cas.fetching.context import FetchContext
from cas.sources.keep.cluster import Cluster
from cas.sources.keep.names import file_names, owner_name
from cas.sources.keep.tree import record_file, text_file
from cas.sources.moving import MovingDirectory
from cas.tree import DEFAULT_MTIME_NS, Directory, Entry, FixedDirectory, check_name
from cas.util.text import quoted

T = TypeVar("T")
Find = Callable[[bytes], Awaitable[Entry | None]]
Load = Callable[[], Awaitable[Directory]]

KINDS = ("by_id", "by_pdh", "by_tag", "home", "shared")

_ENTRIES_PER_TURN = 500
_VISITED_KEPT = 1000
_VISITED_SECONDS = 1.0  # How soon a name that was looked up appears in the listing.
_README = """\
This is an Arvados cluster, mounted read-only by fsmount.

  by_id/   any collection by UUID or portable data hash, and any project by UUID
  by_tag/  collections by their tags
  home/    your home project
  shared/  the projects that others share with you
"""
_BY_ID_README = """\
Name a collection or a project here and it appears, as in `ls zzzzz-4zz18-0123456789abcde`.
A portable data hash always works; a UUID does unless the directory is by_pdh.
"""


class _Snapshot(FixedDirectory):
    """Entries as they were at one moment, and a way to find those that are not listed."""

    def __init__(
        self, entries: Mapping[bytes, Entry], find: Find, mtime_ns: int = DEFAULT_MTIME_NS
    ) -> None:
        super().__init__(entries, mtime_ns)
        self._find = find

    async def find_unlisted(self, name: bytes) -> Entry | None:
        return await self._find(name)


class _Followed(MovingDirectory):
    listed_mtime_ns = DEFAULT_MTIME_NS  # From its parent's listing, so `ls -t` loads nothing.

    @property
    def mtime_ns(self) -> int:
        return super().mtime_ns if self.loaded else self.listed_mtime_ns


class Layout:
    def __init__(
        self, cluster: Cluster, context: FetchContext, refresh_seconds: float, slash: str | None
    ) -> None:
        """`slash` stands for "/" in names, in place of the cluster's choice."""
        self._cluster = cluster
        self._nursery = context.nursery
        self._refresh_seconds = math.inf if context.offline else refresh_seconds
        self._slash = slash
        self._followed: WeakValueDictionary[str, _Followed] = WeakValueDictionary()
        self._salt = os.urandom(8)  # Another layout's objects must not pass for ours.
        self._user: Record | None = None

    async def everything(self) -> Directory:
        entries: dict[bytes, Entry] = {b"README": text_file(_README, DEFAULT_MTIME_NS)}
        for kind in ("by_id", "by_tag", "home", "shared"):
            entries[kind.encode()] = await self.of_kind(kind)
        return FixedDirectory(entries)

    async def custom(self, kinds: Mapping[str, str]) -> Directory:
        for name in kinds:
            check_name(os.fsencode(name))
        return FixedDirectory({os.fsencode(n): await self.of_kind(k) for n, k in kinds.items()})

    async def of_kind(self, kind: str, *, is_root: bool = False) -> Directory:
        if kind not in KINDS:
            raise InputError(f"{quoted(kind)} is not one of {', '.join(KINDS)}")
        if self._user is None:  # Also for the other kinds: wrong settings should fail the mount.
            self._user = await self._ask(
                "the current user", self._cluster.connection.api.current_user
            )
        if kind == "home":
            return self.project(self._user["uuid"])
        if kind == "shared":
            return self._follow(kind, self._load_shared)
        if kind == "by_tag":
            return self._follow(kind, self._load_tags)
        return self._by_identifier(kind, is_root)

    def project(self, uuid: str, within: tuple[str, ...] = ()) -> _Followed:
        """`within` are the filter groups on the way here, which can match their own parents."""
        return self._follow(" ".join((uuid, *within)), partial(self._load_project, uuid, within))

    def _collection(self, identifier: str) -> _Followed:
        seconds = math.inf if PORTABLE_DATA_HASH.fullmatch(identifier) else None
        return self._follow(identifier, partial(self._cluster.open_collection, identifier), seconds)

    def _follow(self, place: str, load: Load, seconds: float | None = None) -> _Followed:
        if (followed := self._followed.get(place)) is None:
            identity = self._salt + place.encode(errors="surrogatepass")
            followed = _Followed(identity, load, self._nursery, seconds or self._refresh_seconds)
            self._followed[place] = followed
        return followed

    async def _ask(self, what: str, ask: Callable[[], Awaitable[T]]) -> T:
        return await self._cluster.memory.answer(what, ask, self._cluster.connection.api.name)

    async def _load_project(self, uuid: str, within: tuple[str, ...]) -> Directory:
        api = self._cluster.connection.api

        async def ask() -> tuple[Record, list[Record]]:
            return await api.project(uuid), await api.contents(uuid)

        record, items = await self._ask(f"the project {uuid}", ask)
        if uuid in within:
            items = []
        elif record.get("group_class") == "filter":
            within = (*within, uuid)
        described = record_file(record, modified_ns(record))

        async def find(name: bytes) -> Entry | None:
            return described if name == b".arvados#project" else None

        return _Snapshot(await self._entries(items, within), find, described.mtime_ns)

    async def _load_shared(self) -> Directory:
        owners = await self._ask("what is shared", self._cluster.connection.api.shared)
        return FixedDirectory(await self._entries([o | {"name": owner_name(o)} for o in owners]))

    async def _entries(
        self, items: Sequence[Record], within: tuple[str, ...] = ()
    ) -> dict[bytes, Entry]:
        items = [each for each in items if is_project(each["uuid"]) or is_collection(each["uuid"])]
        names = await self._names([(str(each.get("name") or ""), each["uuid"]) for each in items])
        entries: dict[bytes, Entry] = {}
        for name, item in zip(names, items, strict=True):
            if len(entries) % _ENTRIES_PER_TURN == 0:
                await trio.lowlevel.checkpoint()
            uuid = item["uuid"]
            followed = self.project(uuid, within) if is_project(uuid) else self._collection(uuid)
            followed.listed_mtime_ns = modified_ns(item)
            entries[name] = followed
        return entries

    async def _names(self, named: Sequence[tuple[str, str]]) -> list[bytes]:
        if self._slash is None and any("/" in name for name, _ in named):
            ask = self._cluster.connection.api.slash_substitute
            self._slash = await self._ask("the cluster's settings", ask)
        return file_names(named, self._slash or "_")

    async def _load_tags(self) -> Directory:
        tags = await self._ask("the list of tags", self._cluster.connection.api.tags)
        names = await self._names([(tag, f"tag {number}") for number, tag in enumerate(tags)])
        tagged = [self._follow(f"tag {tag}", partial(self._load_tag, tag)) for tag in tags]
        return FixedDirectory(dict(zip(names, tagged, strict=True)))

    async def _load_tag(self, tag: str) -> Directory:
        ask = partial(self._cluster.connection.api.tagged, tag)
        found = filter(is_collection, await self._ask(f"the tag {tag!r}", ask))
        return FixedDirectory({each.encode(): self._collection(each) for each in found})

    def _by_identifier(self, kind: str, is_root: bool) -> Directory:
        visited: LRUCache[bytes, Entry] = LRUCache(_VISITED_KEPT)
        fixed: dict[bytes, Entry] = {b"README": text_file(_BY_ID_README, DEFAULT_MTIME_NS)}
        if is_root:  # As in arv-mount, so that paths through by_id work in this mode too.
            fixed[b"by_id"] = self._by_identifier(kind, False)

        async def find(name: bytes) -> Entry | None:
            identifier = os.fsdecode(name)
            if kind == "by_pdh" and not PORTABLE_DATA_HASH.fullmatch(identifier):
                return None
            if not is_collection(identifier) and not is_project(identifier):
                return None
            found = (self.project if is_project(identifier) else self._collection)(identifier)
            try:
                await found.current()
            except NotFoundError:
                return None
            visited[name] = found
            return found

        async def load() -> Directory:
            return _Snapshot(fixed | dict(visited), find)

        return self._follow(f"{kind} {is_root}", load, _VISITED_SECONDS)
