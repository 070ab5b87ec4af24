"""The root of a mount: one source, or a directory of named ones that can change."""

import logging
import math
import os
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import trio

from cas.clients.reapi.remote import Remote
from cas.errors import CasError, InputError, NotFoundError, explained
from cas.fetching.context import FetchContext
from cas.fetching.notes import is_replaying, noted, replayed
from cas.fetching.retry import on_disk
from cas.sources.moving import Lost, MovingDirectory
from cas.sources.source import Revision
from cas.sources.spec import DIGESTS_NAME, SourceSpec
from cas.tree import Directory, Entry, FixedDirectory, Symlink
from cas.util.tasks import run_all
from cas.util.text import quoted
from cas.util.threads import run_blocking
from fsmount.plan.bazelrc import bazelrc_lines
from fsmount.plan.encoding import decode_value, encode_value
from fsmount.plan.kinds import CLONE, OUTPUTS
from fsmount.plan.lock import LockFile
from fsmount.plan.resolve import resolve_children
from fsmount.plan.settings import Plan
from fsmount.workspace.mounted_source import MountedSource, OwnSources, SourceRules
from fsmount.workspace.trace import Trace
from fsmount.workspace.trial import try_out

log = logging.getLogger(__name__)

WHOLE = "."  # The name of a source that is mounted by itself.
DEFAULT_STALENESS = 300.0
APPLIED_SETTINGS = "applied settings"  # Among the ledger's constants: those of the config.

_FIRST_WAIT_SECONDS = 5.0
_RELEASE_SECONDS = 3.0
_RESUMED_AT_ONCE = 16


class ChildMounts(Protocol):
    """What keeps a config's children mounted."""

    async def become(self, plans: Mapping[str, Plan]) -> None:
        """Is given their plans each time that the config is read."""

    def error_of(self, name: str) -> str | None:
        """Says why one could not be mounted."""


class Workspace:
    """The sources of one mount, kept in step with its config and its lock file."""

    root: Directory

    def __init__(
        self,
        plan: Plan,
        context: FetchContext,
        own_sources: OwnSources,
        child_mounts: ChildMounts,
    ) -> None:
        self._plan = plan
        self._child_mounts = child_mounts
        self._rules = SourceRules(
            own_sources,
            staleness=math.inf,
            first_wait=_FIRST_WAIT_SECONDS if plan.config else math.inf,
            moves_only_if_asked=plan.writable is not None,
            needs_root=plan.kind != CLONE,  # It has the user's commits, and never moves.
        )
        self.context = context
        self.trace = Trace(context.guesses)
        self.sources: dict[str, MountedSource] = {}
        self._declared: dict[str, tuple[SourceSpec, float]] = {}
        self._lock = LockFile(plan.lock, is_binding=plan.locked) if plan.lock else None
        self.on_shown: list[Callable[[str], Awaitable[None]]] = []  # Each is told a source's name.
        self._writing = trio.Lock()
        self._declarations: Counter[str] = Counter()
        self._removed: list[MountedSource] = []
        self._has_removed = trio.Event()
        self.children: Mapping[str, Plan] = {}  # The sources that are mounts of their own.
        self.unapplied: list[str] = []  # Settings that have changed, but are read only to mount.
        self.unreached: list[str] = []  # Sources that the last reload took without an answer.
        self._digests: dict[Remote, Directory] = {}
        self._replayed: dict[bytes, MountedSource] = {}  # An earlier daemon's sources, by place.

    async def open(self) -> None:
        ledger = self.context.ledger
        if self._plan.source is None:
            load, aside, nursery = self._load_config, self._earlier_config, self.context.nursery
            self.root = MovingDirectory(b"", load, nursery, ledger=ledger, load_aside=aside)
            await self.root.current()
            return
        if ledger.is_inherited:
            place, *described = decode_value(ledger.constants["source"])
            mounted = self._source_at(os.fsencode(place), WHOLE, *described)
        else:
            mounted = await self._mount_whole(self._plan.source)
            ledger.constants["source"] = encode_value(self._described(mounted))
        self.sources[WHOLE], self.root, source = mounted, mounted.directory, mounted.declared
        if not ledger.is_inherited:
            await mounted.directory.for_lookup()
        if self._plan.writable:
            self.root = await mounted.directory.current()
        elif source.remote:
            mounted.directory.unlisted = {DIGESTS_NAME.encode(): self._by_digest(source.remote)}

    async def _mount_whole(self, source: SourceSpec) -> MountedSource:
        if self._lock and self._lock.is_binding:
            await run_blocking(self._lock.read)
        if path := source.local_path:
            path = Path(await on_disk(partial(os.path.realpath, path), self.context.timeout, path))
            source = replace(source, is_covered=path.is_relative_to(self._plan.mount_point))
        return self._mount(WHOLE, source, math.inf)

    async def resume(self) -> None:
        """Opens what an earlier daemon showed, and raises if any of it cannot be had."""
        failures = []

        async def resume(mounted: MountedSource) -> None:
            try:
                if isinstance(shown := await mounted.directory.resume(), Lost):
                    await shown.list()
            except CasError as error:
                failures.append(f"{mounted.source}: {error}")

        await run_all([partial(resume, each) for each in self.sources.values()], _RESUMED_AT_ONCE)
        if failures:
            raise CasError(failures[0])

    async def reload(self) -> None:
        """Read the config again. If it is wrong, nothing changes."""
        if self._plan.config is None:
            raise CasError(f"{self._plan.mount_point} was not mounted from a config file")
        if self._plan.writable:
            raise CasError("the set of sources beneath --writable holds still; mount it again")
        assert isinstance(self.root, MovingDirectory)
        await self.root.refresh()

    @property
    def config_error(self) -> str | None:
        """Says why the last reload changed nothing."""
        error = (
            self._plan.config and isinstance(self.root, MovingDirectory) and self.root.last_error
        )
        return str(error) if error else None

    def mounts_status(self) -> dict[str, Any]:
        """Lists the Output Services and the clones that this mount leads to."""
        plans = self.children or {WHOLE: self._plan}
        return {
            "outputs": [
                {"name": name, "mountpoint": str(plan.mount_point), "bazelrc": bazelrc_lines(plan)}
                for name, plan in plans.items()
                if plan.kind == OUTPUTS
            ],
            "clones": {n: str(p.mount_point) for n, p in self.children.items() if p.kind == CLONE},
            "clone_errors": {
                name: error
                for name, plan in self.children.items()
                if plan.kind == CLONE and (error := self._child_mounts.error_of(name))
            },
        }

    def shown_root(self) -> Directory:
        """Returns what `root` would be, if the edits were laid over it only now."""
        whole = self.sources.get(WHOLE)
        return (whole and whole.directory.loaded) or self.root

    def locate(self, path: str) -> list[tuple[MountedSource, str]]:
        """Finds the sources at or below `path` in the mount, each with the path inside it."""
        if WHOLE in self.sources:
            return [(self.sources[WHOLE], path)]
        name, _, rest = path.partition("/")
        if not name:
            return [(each, "") for each in self.sources.values()]
        if name in self.children:
            return []
        if name not in self.sources:
            raise NotFoundError(f"{quoted(name)} is not a source in {self._plan.mount_point}")
        return [(self.sources[name], rest)]

    def note_error(self, path: str, message: str) -> None:
        if mounted := self.sources.get(WHOLE) or self.sources.get(
            path.lstrip("/").partition("/")[0]
        ):
            mounted.note_error(message)

    async def _load_config(self) -> Directory:
        if is_replaying():
            return await self._replay_config()
        from fsmount.plan.config import load_config

        plan = self._plan
        assert plan.config
        self._check_outside(plan.config, "the config")
        config = await run_blocking(load_config, plan.config, plan.remote, plan.fetch_timeout)
        children = await run_blocking(resolve_children, plan, config)
        if self._lock and self._lock.is_binding:
            await run_blocking(self._lock.read)
        now = dict(config.settings)
        staleness = now.pop("max_staleness", DEFAULT_STALENESS)
        staleness = plan.max_staleness or staleness
        texts = {name: encode_value(value) for name, value in now.items()}
        first = self.context.ledger.constant(APPLIED_SETTINGS, texts)
        self.unapplied = sorted({name for name, _ in first.items() ^ texts.items()})
        declared = {name: (source, staleness) for name, source in config.sources.items()}
        for name, source in config.sources.items():
            self._check_outside(source.local_path, f"the source {quoted(name)}")
        sources = {}
        for name, source in config.sources.items():
            is_same = self._declared.get(name) == declared[name]
            kept = self.sources[name] if is_same and not self._has_new_lock(name, source) else None
            sources[name] = kept or self._mount(name, source, staleness)
        if isinstance(self.root, MovingDirectory) and self.root.loaded:
            await self._try_changes(sources, children)
        self._removed += [
            each for name, each in self.sources.items() if sources.get(name) is not each
        ]
        self._has_removed.set()
        self.sources, self._declared = sources, declared
        if self._lock:
            for name, each in sources.items():
                if each.revision and each.is_current:
                    self._lock.note(name, each.declared, each.revision)
            await self._write_lock()
        self.children = children
        await self._child_mounts.become(children)
        described = {name: self._described(each) for name, each in sources.items()}
        noted("config", encode_value((described, children, config.remote)))
        noted("declarations", dict(self._declarations))
        return self._top(sources, children, config.remote)

    def _top(
        self,
        sources: Mapping[str, MountedSource],
        children: Mapping[str, Plan],
        remote: Remote | None,
    ) -> Directory:
        entries: dict[bytes, Entry] = {os.fsencode(n): s.directory for n, s in sources.items()}
        for name, child in children.items():
            entries[os.fsencode(name)] = Symlink(os.fsencode(child.mount_point))
        if remote:
            entries[DIGESTS_NAME.encode()] = self._by_digest(remote)
        return FixedDirectory(entries)

    async def _try_changes(
        self, sources: Mapping[str, MountedSource], children: Mapping[str, Plan]
    ) -> None:
        """Resolves the sources that a reload would add or change, and raises if one is wrong."""
        changed = [each for name, each in sources.items() if self.sources.get(name) is not each]
        clones = [
            self._mount(name, plan.source, math.inf, obeys_lock=False)
            for name, plan in children.items()
            if plan.kind == CLONE and plan.source
            if name not in self.children or self.children[name].source != plan.source
        ]
        in_use = {name for name, each in self.sources.items() if each.revision} | {*self.children}
        unused = [*changed, *clones]
        try:
            self.unreached = await try_out(unused, in_use)
            unused = clones  # Each opens its source in a daemon of its own.
        finally:
            self._removed += unused
            self._has_removed.set()

    def _described(self, mounted: MountedSource) -> tuple[object, ...]:
        locked = mounted.locked_revision is not None and (mounted.source, mounted.locked_revision)
        return os.fsdecode(mounted.place), mounted.declared, mounted.rules.staleness, locked or None

    def _noted_config(self) -> tuple[dict[str, MountedSource], dict[str, Plan], Remote | None]:
        """Returns what an earlier daemon made of the config. The file may have changed since."""
        described, children, remote = decode_value(replayed("config", self._plan.config))
        sources = {}
        for name, (text, source, staleness, locked) in described.items():
            if (place := os.fsencode(text)) not in self._replayed:
                self._replayed[place] = self._source_at(place, name, source, staleness, locked)
            sources[name] = self._replayed[place]
        return sources, children, remote

    async def _replay_config(self) -> Directory:
        self.sources, self.children, remote = self._noted_config()
        self._declared = {n: (s.declared, s.rules.staleness) for n, s in self.sources.items()}
        self._declarations = Counter(replayed("declarations", self._plan.config))
        self.context.nursery.start_soon(self._child_mounts.become, self.children)
        return self._top(self.sources, self.children, remote)

    async def _earlier_config(self) -> Directory:
        return self._top(*self._noted_config())

    def _has_new_lock(self, name: str, source: SourceSpec) -> bool:
        if self._lock is None or not self._lock.is_binding:
            return False
        return self._lock.exact(name, source)[1] != self.sources[name].locked_revision

    def _check_outside(self, path: Path | None, what: str) -> None:
        """Refuses a path inside the mount point, where the daemon would wait for itself."""
        if path and path.is_relative_to(self._plan.mount_point):
            raise InputError(f"{what} is inside the mount point; choose another mount point")

    def _by_digest(self, remote: Remote) -> Directory:
        from cas.sources.reapi.by_digest import DigestPaths

        if remote not in self._digests:
            self._digests[remote] = DigestPaths(remote, self.context)
        return self._digests[remote]

    def _mount(
        self, name: str, source: SourceSpec, staleness: float, *, obeys_lock: bool = True
    ) -> MountedSource:
        lock = self._lock if obeys_lock else None
        locked = lock.exact(name, source) if lock and lock.is_binding else None
        while True:
            # The same from one mount to the next, unless the source is declared anew in one.
            self._declarations[name] += 1
            place = b"%d %b" % (self._declarations[name], os.fsencode(name))
            mounted = self._source_at(place, name, source, staleness, locked)
            if not mounted.directory.is_inherited:  # From a reload that was refused or cut short.
                return mounted

    def _source_at(
        self,
        place: bytes,
        name: str,
        source: SourceSpec,
        staleness: float,
        locked: tuple[SourceSpec, str] | None,
    ) -> MountedSource:
        async def on_shown(revision: Revision, is_current: bool) -> None:
            if is_current and self._lock and self.sources.get(name) is mounted:
                self._lock.note(name, source, revision)
                await self._write_lock(only_notes=True)
            for listener in self.on_shown:
                await listener(name)

        rules = self._rules._replace(staleness=staleness)
        mounted = MountedSource(name, source, locked, place, self.context, rules, on_shown)
        return mounted

    async def release_removed(self, is_let_go: Callable[[bytes, Directory], bool]) -> None:
        """Close each removed source once nothing in it is open. Runs for ever."""
        while True:
            await self._has_removed.wait()
            await trio.sleep(_RELEASE_SECONDS)
            for each in list(self._removed):
                if is_let_go(os.fsencode(each.name), each.directory):
                    self._removed.remove(each)
                    each.context.resources.close()
            if not self._removed:
                self._has_removed = trio.Event()

    async def _write_lock(self, *, only_notes: bool = False) -> None:
        assert self._lock
        async with self._writing:
            if only_notes and not self._lock.has_notes:
                return  # Sources that resolve together share one write.
            try:
                await run_blocking(self._lock.write, set(self.sources))
            except (OSError, InputError) as error:
                log.warning("the lock file is left as it is: %s", explained(error))
