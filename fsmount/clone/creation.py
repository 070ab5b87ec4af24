"""The first mount of a clone: fetches the commit and its trees, and makes the git directories."""

import logging
import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate, count
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from cas.clients.reapi.qualifiers import CANONICAL_ID, COMMIT
from cas.errors import CasError, InputError, ungrouped
from cas.fetching.context import FetchContext
from cas.fetching.named_entry import NamedEntry
from cas.fetching.progress import ProgressMeter
from cas.fetching.retry import StallTimer, retrying
from cas.sources.git.address import Address
from cas.sources.git.bare import BareRepository
from cas.sources.git.commits import HAS_BLOBS, HAS_SOME_BLOBS, Commit
from cas.sources.git.objects import BLOB
from cas.sources.git.source import MAX_SUBMODULE_DEPTH, GitSource
from cas.sources.git.transport import BRANCHES_AND_TAGS
from cas.sources.git.tree_object import SUBMODULE_MODE
from cas.sources.spec import SourceSpec
from cas.util.chunks import Content, chunks_of
from cas.util.tasks import run_all
from cas.util.text import quoted
from cas.util.threads import run_blocking
from fsmount.clone import conversions, git_directory, index
from fsmount.clone.excludes import add_excludes
from fsmount.clone.index_stats import IndexStats
from fsmount.clone.listing import Item, check_lengths, items_of
from fsmount.clone.state import Repository
from fsmount.plan.settings import Plan

if TYPE_CHECKING:
    from fsmount.clone.remote import CloneRemote

log = logging.getLogger(__name__)

_RULE_FILES = (b".gitignore", b".gitattributes", b".gitmodules", b".lfsconfig")
_MAX_RULES_BYTES = 100 << 20  # git's own limit.
_SUBMODULES_AT_ONCE = 8
_MAX_SUBMODULES = 10_000  # At all levels together, as each may name the next many times.
_MAX_SUBMODULE_NAME_BYTES = 255


def base_of(folder: Path, number: int) -> Path:
    """Returns where a repository's trees are kept, safe from eviction from the cache."""
    return folder / str(number) / "base.git"


class Creation:
    """Fills a folder that nothing else uses yet."""

    def __init__(
        self,
        folder: Path,
        mount_point: Path,
        plan: Plan,
        context: FetchContext,
        remote: "CloneRemote | None",
    ) -> None:
        self._remote = remote
        self._folder = folder
        self._mount_point = mount_point
        self._plan = plan
        self._context = context
        self._numbers = count()
        self.items: dict[int, list[Item]] = {}  # Of each repository, by its number.

    async def clone(
        self, spec: SourceSpec, address: Address, path: str = "", git: str = "git", level: int = 0
    ) -> Repository:
        if (number := next(self._numbers)) > _MAX_SUBMODULES:
            raise InputError(f"a clone may have {_MAX_SUBMODULES:,} submodules")
        own, directory = self._folder / str(number), self._folder / git
        await run_blocking(partial(own.mkdir, parents=True))
        base = BareRepository(base_of(self._folder, number))
        source = GitSource(spec, self._context.part(own), address, clone=base)
        commit, refs = await _commit_and_refs(source)
        repository = Repository(number, address.url, address.is_from_user, path, git, commit)
        _name_refs(repository, source, refs)

        items = self.items[number] = await items_of(source.checkout(commit).trees, commit.tree)
        check_lengths(items)
        rules = [item for item in items if item.is_file_named(*_RULE_FILES)]
        repository.rule_files = list(dict.fromkeys(item.id for item in rules))
        links = [item for item in items if item.mode == SUBMODULE_MODE]
        repository.submodules = dict.fromkeys(os.fsdecode(item.path) for item in links)
        user = await source.transport.settings()
        with ungrouped():
            async with trio.open_nursery() as nursery:  # It needs no network.
                nursery.start_soon(git_directory.create, directory, base, repository)
                source = await self._with_server(source, repository, own)
                texts = await _keep(source, commit, rules)
                attributes = {p: x for p, x in texts.items() if p.endswith(b".gitattributes")}
                found = await conversions.find(items, attributes, user, self._context)
        await run_blocking(git_directory.copy_history, base, directory)  # Now with blobs.
        if not path:
            await run_blocking(add_excludes, directory)
        repository.is_partial = not base.has_mark(HAS_BLOBS)
        repository.settings, repository.converted = conversions.line_settings(user), found.paths
        stats = None
        if source.server:
            converted = {os.fsencode(each) for paths in found.paths.values() for each in paths}
            stats = IndexStats(source.checkout(commit), items, os.fsencode(path), converted)
            await stats.prepare(rules)
        await run_blocking(
            index.complete,
            directory,
            base.hash_name or "sha1",
            self._mount_point / path,
            items,
            {p: text for p, text in texts.items() if p in found.normalised},
            conversions.user_file(user, "core.excludesfile", "ignore"),
            stats,
        )
        urls = await self._clone_submodules(repository, source, links, level)
        depth = None if level else self._plan.depth
        wanted = None if self._plan.no_submodules else urls
        await run_blocking(git_directory.configure, directory, repository, depth, wanted)
        return repository

    async def _with_server(self, source: GitSource, repository: Repository, own: Path) -> GitSource:
        """Returns a source whose files come from `--remote`, once that has the commit."""
        if self._remote is None:
            return source
        base, address, context = source.commits.clone, source.transport.address, source.context
        repository.is_partial, contexts = not base.has_mark(HAS_BLOBS), (self._context, context)
        server = await self._remote.server_for(repository, address, own, contexts, is_new=True)
        if server:
            await server.survey(source.checkout(repository.commit).trees)
        if not server or not server.is_surveyed:
            return source
        return GitSource(source.spec, context, address, clone=base, server=server)

    async def _clone_submodules(
        self, outer: Repository, source: GitSource, links: list[Item], level: int
    ) -> dict[str, str]:
        """Returns their URLs by name. One that cannot be had stays empty, as git leaves it."""
        checkout, names, urls = source.checkout(outer.commit), _SubmoduleNames(), {}

        async def clone(item: Item) -> None:
            if not (found := await checkout.submodule(item.path, item.id)):
                return
            name, address = found
            if level == MAX_SUBMODULE_DEPTH:
                raise InputError(f"submodules are nested deeper than {MAX_SUBMODULE_DEPTH}")
            names.add(name)
            qualifiers = {COMMIT: item.id, CANONICAL_ID: source.spec.asset.scope}
            spec, path = replace(source.spec, qualifiers=qualifiers), os.fsdecode(item.path)
            git = f"{outer.git_directory}/modules/{name}"
            inner = await self.clone(spec, address, f"{outer.path}{path}/", git, level + 1)
            outer.submodules[path], urls[name] = inner, address.url

        async def attempt(item: Item) -> None:
            try:
                await clone(item)
            except CasError as error:
                path = quoted(outer.path + os.fsdecode(item.path))
                log.warning("the submodule %s is left empty: %s", path, error)

        if not self._plan.no_submodules:
            await run_all([partial(attempt, item) for item in links], _SUBMODULES_AT_ONCE)
        return dict(sorted(urls.items()))


class _SubmoduleNames:
    """The names of one repository's submodules, each of which becomes a path in .git/modules."""

    def __init__(self) -> None:
        self._names: set[str] = set()
        self._folders: set[str] = set()

    def add(self, name: str) -> None:
        """Refuses a name that leads elsewhere, or into another's git directory and its hooks."""
        parts = name.lower().split("/")
        is_odd = re.search(r"[\\\0-\x1f]", name) or {"", ".", ".."}.intersection(parts)
        if is_odd or len(os.fsencode(name)) > _MAX_SUBMODULE_NAME_BYTES:
            raise InputError(f"{quoted(name)} is not a safe name for a submodule")
        *folders, whole = paths = list(accumulate(parts, "{}/{}".format))
        if whole in self._folders or not self._names.isdisjoint(paths):
            raise InputError(f"the name {quoted(name)} overlaps that of another submodule")
        self._names.add(whole)
        self._folders.update(folders)


async def _commit_and_refs(source: GitSource) -> tuple[Commit, dict[str, str]]:
    commits, refs = [], {}

    async def fetch() -> None:
        commits.append(Commit(*(await source.fetch(None))["commit"]))

    async def list_refs(timer: StallTimer) -> None:
        name, prefixes = source.ref, ["HEAD"]
        if name.text == name.base != "HEAD" and not name.is_id:
            prefixes += [kind + name.base.removeprefix(kind) for kind in BRANCHES_AND_TAGS]
        refs.update(await source.transport.list_refs(prefixes, timer.advance))

    limits = source.context.timeout, source.transport.name
    await run_all([fetch, lambda: retrying(list_refs, *limits)], 2)
    return commits[0], refs


def _name_refs(repository: Repository, source: GitSource, refs: dict[str, str]) -> None:
    """A branch is checked out by its name, and anything else is detached."""
    heads, tags, name = "refs/heads/", "refs/tags/", source.ref
    if refs.get("HEAD", "").startswith(heads):
        repository.default_branch = refs["HEAD"].removeprefix(heads)
    if name.text == "HEAD":
        repository.branch = repository.default_branch
    elif name.text == name.base and not name.is_id:
        if heads + (branch := name.base.removeprefix(heads)) in refs:
            repository.branch = branch
        elif tags + (tag := name.base.removeprefix(tags)) in refs:
            repository.tag = tag


async def _keep(source: GitSource, commit: Commit, rules: list[Item]) -> dict[bytes, bytes]:
    """Stores the rule files, so that `git clean` heeds them offline, and returns their texts."""
    ids, by_id = list(dict.fromkeys(item.id for item in rules)), {}
    base = source.commits.clone

    def take(content: Content, size: int, raw_id: Callable[[], bytes]) -> None:
        if size > _MAX_RULES_BYTES:
            raise InputError(f"a .gitignore or the like has more than {_MAX_RULES_BYTES:,} bytes")
        text = b"".join(chunks_of(content))
        by_id[raw_id().hex()] = text

    def take_kept(object_id: bytes, _kind: bytes, size: int, content: Content) -> None:
        take(content, size, lambda: bytes.fromhex(object_id.decode()))

    async def fetch(timer: StallTimer) -> bool:
        raw_ids = [bytes.fromhex(each) for each in ids if each not in by_id]
        return await source.blobs(commit).fetch(raw_ids, take, ProgressMeter(timer.advance).add)

    if source.server:
        blobs, names = source.checkout(commit).blobs, {x: BLOB + bytes.fromhex(x) for x in ids}
        await blobs.prefetch(names.values())
        for each, name in names.items():
            by_id[each] = await NamedEntry(blobs, name).content(_MAX_RULES_BYTES)
    limits = source.context.timeout, source.transport.name
    if base.has_mark(HAS_BLOBS) or not await retrying(fetch, *limits):
        await base.read([each.encode() for each in ids], take_kept)
    elif by_id:
        await base.add_blobs(by_id.values())
        base.mark(HAS_SOME_BLOBS)
    if missing := next((item for item in rules if item.id not in by_id), None):
        raise CasError(f"{source.transport.name} did not send {quoted(missing.path)}")
    return {item.path: by_id[item.id] for item in rules}
