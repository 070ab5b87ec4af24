"""Opens what a mount shows: its sources, and the view, profiles and times of their tree."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from cas.errors import CasError, explained, ungrouped
from cas.fetching.context import FetchContext
from cas.sources.moving import MovingDirectory
from cas.util.threads import run_blocking
from fsmount.daemon.children import Children
from fsmount.fs.kind import Content
from fsmount.imports import import_all
from fsmount.plan.settings import Plan
from fsmount.tuning import start_collecting
from fsmount.workspace.mounted_source import OwnSources
from fsmount.workspace.workspace import Workspace

if TYPE_CHECKING:
    from fsmount.fs.handover.inheritance import Inheritance

log = logging.getLogger(__name__)

_RESUMING_SECONDS = 2.0  # A source that takes longer holds up only its readers.
_TOP_LISTINGS_BYTES = 64 << 10
# Not needed until the source is open, and so imported while its origin is waited for.
_IMPORTED_MEANWHILE = (
    "fsmount.fs.operations",
    "fsmount.daemon.attachment",
    "fsmount.daemon.commands",
    "fsmount.daemon.control_server",
    "lmdb",
    "logging.handlers",
)


async def open_content(
    plan: Plan,
    context: FetchContext,
    past: "Inheritance | None",
    times_file: Path | None = None,
    own_sources: OwnSources | None = None,
) -> Content:
    files = None
    if plan.profile or plan.source_profiles or plan.record:
        from fsmount.workspace.profiles import Profiles, read_profiles

        try:
            files = await run_blocking(read_profiles, plan, past is not None, abandon=True)
        except (CasError, OSError) as error:
            if past is None:
                raise
            log.warning("the profile is no longer followed: %s", explained(error))
    workspace = Workspace(plan, context, own_sources or {}, Children(context))
    await (_resume(workspace, plan) if past else _open(workspace))
    from fsmount.fs.handover.inheritance import Inheritance
    from fsmount.fs.history.dating import Dating
    from fsmount.fs.history.store import HistoryStore
    from fsmount.view.view import View

    view = View(workspace.root, context)
    profiles = Profiles(*files, view, context) if files else None
    store = HistoryStore(plan.place, times_file)
    context.resources.callback(store.close)  # Any task may use it for as long as it runs.
    await run_blocking(store.open)
    dating = Dating(store, view.listings)
    return Content(workspace, view, dating, profiles, past or Inheritance(context.ledger))


async def _resume(workspace: Workspace, plan: Plan) -> None:
    from fsmount.fs.handover.files import UnrestorableError

    try:
        await workspace.open()
        with trio.move_on_after(_RESUMING_SECONDS):
            await workspace.resume()
    except CasError as error:
        if not plan.config:
            raise UnrestorableError(f"cannot carry on: {error}") from None
        log.error("cannot carry on with %s", error)
    start_collecting()


async def _open(workspace: Workspace) -> None:
    async def import_the_rest() -> None:
        await trio.sleep(0.001)  # The source's own imports, and its first request, come first.
        await run_blocking(import_all, _IMPORTED_MEANWHILE)
        start_collecting()

    with ungrouped():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(import_the_rest)
            with workspace.trace.command("mount"):
                await workspace.open()
            top = workspace.root.loaded if isinstance(workspace.root, MovingDirectory) else None
            if top and workspace.context.prefetches:
                workspace.context.nursery.start_soon(top.preload_children, _TOP_LISTINGS_BYTES)
