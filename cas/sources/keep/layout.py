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
from cas.fetching.notes import noted
from cas.sources.keep.answers import Answer
from cas.sources.keep.cluster import Cluster
from cas.sources.keep.names import file_names, needs_listing, owner_name, spellings
from cas.sources.keep.projects import ProjectAnswers
from cas.sources.keep.tree import record_file, text_file
from cas.sources.moving import MovingDirectory
from cas.tree import DEFAULT_MTIME_NS, Directory, Entry, FixedDirectory, check_name
from cas.util.text import quoted

T = TypeVar("T")
Find = Callable[[bytes], Awaitable[Entry | None]]
Load = Callable[[bool], Awaitable[Directory]]  # Told whether to recall what was last known.

KINDS = ("by_id", "by_pdh", "by_tag", "home", "shared")

_ENTRIES_PER_TURN = 500
_VISITED_KEPT = 1000
_VISITED_SECONDS = 1.0  # How soon a name that was looked up appears in the listing.
_STAND_IN_SECONDS = 1.05  # For which the kernel believes a directory that is not loaded.
_PROJECT_FILE = b".arvados#project"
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
    """A directory of the cluster. While that is down, it shows what was last known."""

    listed_mtime_ns = DEFAULT_MTIME_NS  # From its parent's listing, so `ls -t` loads nothing.
    stand_in: Callable[[], Awaitable[Directory]] | None = None  # For lookups, until it is listed.

    def __init__(
        self, identity: bytes, name: str, load: Load, context: FetchContext, max_staleness: float
    ) -> None:
        async def load_current() -> Directory:
            return await self.load_or_recall(partial(load, False), partial(load, True), name)

        aside, ledger = partial(load, False), context.ledger
        super().__init__(
            identity, load_current, context.nursery, max_staleness, ledger=ledger, load_aside=aside
        )

    @property
    def mtime_ns(self) -> int:
        return super().mtime_ns if self.loaded else self.listed_mtime_ns

    async def for_lookup(self) -> Directory:
        if self.loaded or self.is_inherited or self.stand_in is None:
            return await self.current()
        found = await self.stand_in()
        self.listed_mtime_ns = found.mtime_ns
        return found

    async def refresh(self) -> None:
        had_stand_in = self.stand_in and not self.loaded
        await super().refresh()
        if had_stand_in:
            await trio.sleep(_STAND_IN_SECONDS)


class Layout:
    """Makes the directories of a cluster, and hands out one object for each."""

    def __init__(
        self, cluster: Cluster, context: FetchContext, refresh_seconds: float, slash: str | None
    ) -> None:
        """`slash` stands for "/" in names, in place of the cluster's choice."""
        self._cluster = cluster
        self._context = context
        self._refresh_seconds = math.inf if context.offline else refresh_seconds
        self._slash = slash
        self._followed: WeakValueDictionary[str, _Followed] = WeakValueDictionary()
        self._parts: LRUCache[str, _Followed] = LRUCache(_VISITED_KEPT)
        self.salt = os.urandom(8)  # Another layout's objects must not pass for ours.
        self._user: Record = {}

    async def find_user(self, *, recall: bool) -> None:
        ask = self._cluster.connection.api.current_user
        self._user = noted("user", self._user) or await self._ask("the current user", ask, recall)

    def everything(self) -> Directory:
        entries: dict[bytes, Entry] = {b"README": text_file(_README, DEFAULT_MTIME_NS)}
        for kind in ("by_id", "by_tag", "home", "shared"):
            entries[kind.encode()] = self.of_kind(kind)
        return FixedDirectory(entries)

    def custom(self, kinds: Mapping[str, str]) -> Directory:
        for name in kinds:
            check_name(os.fsencode(name))
        return FixedDirectory({os.fsencode(n): self.of_kind(k) for n, k in kinds.items()})

    def of_kind(self, kind: str, *, is_root: bool = False) -> Directory:
        if kind not in KINDS:
            raise InputError(f"{quoted(kind)} is not one of {', '.join(KINDS)}")
        if kind == "home":
            return self.project(self._user["uuid"])
        if kind == "shared":
            return self._follow(kind, self._load_shared)
        if kind == "by_tag":
            return self._follow(kind, self._load_tags)
        return self._by_identifier(kind, is_root)

    def project(self, uuid: str, within: tuple[str, ...] = ()) -> _Followed:
        """`within` are the filter groups on the way here, which can match their own parents."""
        project = self._follow(" ".join((uuid, *within)), partial(self._load_project, uuid, within))
        project.stand_in = partial(self._part, uuid, within, b"")
        return project

    async def _part(self, uuid: str, within: tuple[str, ...], name: bytes) -> Directory:
        """What a project has under `name`. For the empty name, its stand-in."""
        load = partial(self._load_name, name) if name else self._load_stand_in
        place = " ".join((uuid, *within)) + "/" + os.fsdecode(name)
        seconds = max(self._refresh_seconds - _STAND_IN_SECONDS, self._refresh_seconds / 10)
        part = self._parts[place] = self._follow(place, partial(load, uuid, within), seconds)
        return await part.current()

    def _collection(self, identifier: str) -> _Followed:
        seconds = math.inf if PORTABLE_DATA_HASH.fullmatch(identifier) else None
        load = partial(self._cluster.open_collection, identifier)
        return self._follow(identifier, lambda recall: load(recall=recall), seconds)

    def _follow(self, place: str, load: Load, seconds: float | None = None) -> _Followed:
        if (followed := self._followed.get(place)) is None:
            identity = self.salt + place.encode(errors="surrogatepass")
            seconds = seconds or self._refresh_seconds
            followed = _Followed(identity, place, load, self._context, seconds)
            self._followed[place] = followed
        return followed

    async def _ask(self, what: str, ask: Callable[[], Awaitable[T]], recall: bool) -> T:
        return await Answer(what, self._cluster.connection.api.name, ask, self._context).get(recall)

    def _answers(self, project: str) -> ProjectAnswers:
        return ProjectAnswers(project, self._cluster.connection.api, self._context)

    async def _load_project(self, uuid: str, within: tuple[str, ...], recall: bool) -> Directory:
        record, items = await self._answers(uuid).whole(recall)
        described = record_file(record, modified_ns(record))

        async def find(name: bytes) -> Entry | None:
            return described if name == _PROJECT_FILE else None

        entries = await self._entries(
            [] if uuid in within else items, recall, _below(record, within)
        )
        return _Snapshot(entries, find, described.mtime_ns)

    async def _load_stand_in(self, uuid: str, within: tuple[str, ...], recall: bool) -> Directory:
        record = await self._answers(uuid).record(recall)
        described = record_file(record, modified_ns(record))

        async def find(name: bytes) -> Entry | None:
            if name == _PROJECT_FILE:
                return described
            if uuid in within:
                return None
            if not needs_listing(name):
                if name.decode(errors="replace").encode() != name:
                    return None
                entry = (await (await self._part(uuid, _below(record, within), name)).list()).get(
                    name
                )
                if entry or spellings(name.decode(), self._slash or "_")[1]:
                    return entry
            return (await self.project(uuid, within).list()).get(name)

        return _Snapshot({}, find, described.mtime_ns)

    async def _load_name(
        self, name: bytes, uuid: str, within: tuple[str, ...], recall: bool
    ) -> Directory:
        async def spell() -> list[str]:
            return spellings(name.decode(), await self._substitute(recall))[0]

        items = await self._answers(uuid).named(name.decode(), spell, recall)
        entry = (await self._entries(items, recall, within)).get(name)
        return FixedDirectory({name: entry} if entry else {})

    async def _load_shared(self, recall: bool) -> Directory:
        owners = await self._ask("what is shared", self._cluster.connection.api.shared, recall)
        named = [owner | {"name": owner_name(owner)} for owner in owners]
        return FixedDirectory(await self._entries(named, recall))

    async def _entries(
        self, items: Sequence[Record], recall: bool, within: tuple[str, ...] = ()
    ) -> dict[bytes, Entry]:
        items = [each for each in items if is_project(each["uuid"]) or is_collection(each["uuid"])]
        named = [(str(each.get("name") or ""), each["uuid"]) for each in items]
        names = await self._names(named, recall)
        entries: dict[bytes, Entry] = {}
        for name, item in zip(names, items, strict=True):
            if len(entries) % _ENTRIES_PER_TURN == 0:
                await trio.lowlevel.checkpoint()
            uuid = item["uuid"]
            followed = self.project(uuid, within) if is_project(uuid) else self._collection(uuid)
            followed.listed_mtime_ns = modified_ns(item)
            entries[name] = followed
        return entries

    async def _names(self, named: Sequence[tuple[str, str]], recall: bool) -> list[bytes]:
        has_slash = any("/" in name for name, _ in named)
        return file_names(named, await self._substitute(recall) if has_slash else "_")

    async def _substitute(self, recall: bool) -> str:
        self._slash = noted("slash", self._slash)
        if self._slash is None:
            ask = self._cluster.connection.api.slash_substitute
            self._slash = await self._ask("the cluster's settings", ask, recall) or ""
        return self._slash or "_"

    async def _load_tags(self, recall: bool) -> Directory:
        tags = await self._ask("the list of tags", self._cluster.connection.api.tags, recall)
        names = await self._names([(tag, f"tag {n}") for n, tag in enumerate(tags)], recall)
        tagged = [self._follow(f"tag {tag}", partial(self._load_tag, tag)) for tag in tags]
        return FixedDirectory(dict(zip(names, tagged, strict=True)))

    async def _load_tag(self, tag: str, recall: bool) -> Directory:
        ask = partial(self._cluster.connection.api.tagged, tag)
        found = filter(is_collection, await self._ask(f"the tag {tag!r}", ask, recall))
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
            found = self._by_id(identifier)
            try:
                await found.for_lookup()
            except NotFoundError:
                return None
            visited[name] = found
            return found

        async def load(_: bool) -> Directory:
            for name in noted("visited", list(visited)):
                visited.setdefault(name, self._by_id(os.fsdecode(name)))
            return _Snapshot(fixed | dict(visited), find)

        return self._follow(f"{kind} {is_root}", load, _VISITED_SECONDS)

    def _by_id(self, identifier: str) -> _Followed:
        return (self.project if is_project(identifier) else self._collection)(identifier)


def _below(project: Record, within: tuple[str, ...]) -> tuple[str, ...]:
    return (*within, project["uuid"]) if project.get("group_class") == "filter" else within
