"""A clone whose URL is that of one of the repository's web pages."""

import logging
from contextlib import suppress
from pathlib import Path

from cas.errors import DeniedError, NoForgeError, OfflineError
from cas.fetching.context import FetchContext
from cas.sources.git.forge import PageLocator, Place, branches_and_tags
from cas.sources.git.forge_urls import forge_pages, split_place
from cas.sources.spec import SourceSpec
from cas.util.text import quoted, without_user
from cas.util.threads import run_blocking
from fsmount.clone.state import State

log = logging.getLogger(__name__)


async def repository_of(spec: SourceSpec, context: FetchContext, folder: Path) -> SourceSpec:
    """`spec` itself, unless it is a page. A clone that exists in `folder` needs no network."""
    if not (pages := forge_pages(spec.text)):
        return spec
    if await run_blocking(folder.exists):
        state = await run_blocking(State.load, folder)
        url = state.repository.url
        for page in pages:
            if url in map(without_user, page.addresses):
                known = {f"refs/heads/{state.ref}", f"refs/heads/{state.repository.branch}"}
                ref, _ = split_place(page, known | {state.ref or ""})
                return Place(url, ref, "").repository_for(spec)
        return spec
    if context.offline:
        raise OfflineError(f"a clone of {spec}")
    with suppress(DeniedError):  # A forge asks for a login wherever it has no repository.
        if await branches_and_tags(spec, context):
            return spec
    try:
        place = await PageLocator(spec, context).resolve()
    except NoForgeError as absence:
        if absence.denial:
            raise absence.denial from None
        return spec
    if place.path:
        log.info("a clone has the whole repository; the page shows its %s", quoted(place.path))
    return place.repository_for(spec)
