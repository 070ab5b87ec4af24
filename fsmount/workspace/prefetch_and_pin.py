"""Fetches a whole tree ahead of its use: into the cache, or into a pin that is never evicted."""

import os
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial

import trio

from cas.cache import pins
from cas.cache.blocks import BLOCK_BYTES
from cas.cache.compaction import drop_copies
from cas.errors import CasError, InputError, OfflineError
from cas.fetching.context import FetchContext
from cas.sources.resolver import SourceResolver
from cas.tree import Deferred, Directory, File
from cas.util.text import format_size
from cas.util.threads import entered_blocking, run_blocking
from fsmount.view.nodes import Node
from fsmount.view.paths import naming, resolve, resolved, walk
from fsmount.view.view import View
from fsmount.workspace.mounted_source import MountedSource
from fsmount.workspace.workspace import WHOLE

_BYTES_PER_RECORD = 200  # The least that the cache needs beside the content.


@dataclass
class Progress:
    """How far a command has got, for the client that asked."""

    label: str = ""
    files: int = 0
    done: int = 0
    total: int | None = None


async def prefetch(mounted: MountedSource, path: str, progress: Progress) -> None:
    def check(size: int) -> None:
        room = mounted.context.cache.size * 3 // 4
        if size > room:
            raise CasError(
                f"it takes at least {format_size(size)}, and the cache is sure to keep only "
                f"{format_size(room)}; {mounted.context.cache.remedy}"
            )

    root = await mounted.directory.current()
    await _measure(_view(mounted, root), path, progress, check)
    await _read_all(_view(mounted, root), path, progress, partial(trio.sleep, 0))
    await mounted.context.cache.flush()


async def prefetch_profile(
    root: Directory, context: FetchContext, path: str, text: bytes, progress: Progress
) -> None:
    """Fetches what the profile `text` names below `path`."""
    from fsmount.view.profiles.lines import parse_profile
    from fsmount.view.profiles.replay import Outcome, Replay

    def report(outcome: Outcome) -> None:
        progress.files, progress.done = outcome.files, outcome.bytes

    lines = await run_blocking(parse_profile, text, "the profile")
    room = context.cache.size * 3 // 4
    with closing(View(root, context)) as view:
        top = await resolve(view, path, follow_last=True)
        if not isinstance(top.entry, Directory):
            raise InputError("it is not a directory, which the paths of a profile could be in")
        replay = Replay(view.listings, context.cache, room, report)
        await replay.run(top, lines)
    await context.cache.flush()
    if replay.outcome.first_failure:
        raise CasError(replay.outcome.first_failure)
    if replay.outcome.is_cut_short:
        raise CasError(
            f"the profile takes more than the {format_size(room)} that the cache is sure to keep; "
            f"{context.cache.remedy}"
        )


async def pin(mounted: MountedSource, path: str, progress: Progress) -> int:
    """Returns the pin's size.

    The source is opened once more through a cache that is observed. Whatever it takes to open and
    read the tree is thereby what gets pinned, for every kind of source alike.
    """
    root, revision = await mounted.directory.current(), mounted.revision
    cache, identifier = mounted.context.cache, mounted.pin_id(path)
    assert revision
    await run_blocking(pins.check_room, cache, identifier, 0)
    room = await run_blocking(pins.room_for_pin, cache, identifier)
    await _measure(_view(mounted, root), path, progress, partial(pins.check_fits, room=room))
    async with entered_blocking(pins.drafting_pin(cache, identifier)) as draft:

        async def keep_up() -> None:
            await trio.lowlevel.checkpoint()
            if draft.needs_writing:
                await run_blocking(draft.write)

        async with mounted.context.apart(cache.observed(draft.add)) as apart:
            context = replace(apart, last_known=True)
            resolver = SourceResolver(mounted.source, context, mounted.rules.own_sources)
            again = await resolver.resolve()
            if again.id != revision.id:  # What is shown may be an earlier pin's.
                with suppress(OfflineError):
                    again = await resolver.recall()
            if again.id != revision.id:
                raise CasError(f"{mounted.source} has moved on; run 'fsmount refresh' first")
            await _read_all(_view(mounted, again.root, context), path, progress, keep_up)
        size = await run_blocking(draft.finish, str(mounted.source), path, again.id)
    await cache.flush()
    await run_blocking(drop_copies, cache.rotation, draft.sizes)
    await mounted.notice_pins()
    return size


def _view(mounted: MountedSource, root: Directory, context: FetchContext | None = None) -> View:
    place = b"" if mounted.name == WHOLE else b"/" + os.fsencode(mounted.name)
    return View(root, context or mounted.context, place)


async def _visit_all(
    view: View,
    path: str,
    visit: Callable[[View, Node], Awaitable[None]],
) -> None:
    try:
        top = await resolve(view, path, follow_last=True)
        await visit(view, top)
        await walk(view, top, lambda _, node: visit(view, node), recursive=True)
    finally:
        view.close()


async def _measure(
    view: View,
    path: str,
    progress: Progress,
    check: Callable[[int], None],
) -> None:
    """Finds a tree's size from its listings, or else by fetching until it is too much."""
    blobs: set[object] = set()
    needed = total = 0

    async def add(view: View, node: Node) -> None:
        nonlocal needed, total
        await trio.lowlevel.checkpoint()
        entry = node.entry
        if isinstance(entry, Deferred) and entry.size is not None:
            size, parts = entry.size, [(entry.key, entry.size)]
        elif isinstance(file := await resolved(view, node), File):
            size = file.size
            parts = [(blob.key, blob.size) for blob, _, _ in file.extents(0, size)]
        else:
            return
        total += size
        progress.done += size
        for key, length in parts:
            needed += 0 if key in blobs else length + _BYTES_PER_RECORD
            blobs.add(key)
        check(needed)

    progress.done, progress.total = 0, None
    await _visit_all(view, path, add)
    progress.done, progress.total = 0, total


async def _read_all(
    view: View,
    path: str,
    progress: Progress,
    pause: Callable[[], Awaitable[None]],
) -> None:
    async def read(view: View, node: Node) -> None:
        if isinstance(file := await resolved(view, node), File):
            progress.files += 1
            for offset in range(0, file.size, BLOCK_BYTES):
                await pause()
                with naming(node):
                    progress.done += len(await view.read(node, offset, BLOCK_BYTES))

    await _visit_all(view, path, read)
