"""Makes a `--writable` directory ready for one overlay, over the sources as they now are."""

import logging
import os
from contextlib import suppress

from cas.errors import CasError, explained
from cas.util.threads import run_blocking
from fsmount.edits import conversion, upstream
from fsmount.edits.base import Base
from fsmount.edits.layer import Layer
from fsmount.edits.state import DAEMON, KERNEL, MIXED, note_conversion

log = logging.getLogger(__name__)


async def make_ready(base: Base, wanted: str, *, may_fall_back: bool = False) -> None:
    """Afterwards the state names the overlay, which with `may_fall_back` may be the daemon's."""
    state, upper = base.state, base.data.upper
    await _check_marks(base, wanted)
    await base.open_edited_sources()
    if moved := base.moved_sources():
        await base.carry_over(moved, base.tree())
    if state.overlay != wanted or (base.earlier and await _needs_earlier_revision(base)):
        await _convert_for_daemon(base)
    with base.layer(base.tree()) as layer:
        if base.earlier and not _is_in_outage(base):
            await base.keep_content(layer)
        if wanted == KERNEL and (moved or state.overlay != KERNEL):
            wanted = await _convert_for_kernel(base, layer, may_fall_back)
    state.overlay, state.is_whole = wanted, False
    await base.date_overtaken()
    await base.writer.save()
    if wanted == DAEMON:
        conversion.forget_kernel(base.data)
    # The kernel needs room to mount, and cannot ask for it.
    if wanted == KERNEL and upper.is_nearly_full():
        upper.reserve.release()
    else:
        upper.reserve.fill()


async def _check_marks(base: Base, wanted: str) -> None:
    """Makes sure that we can read and write the marks, and finishes what was left half done."""
    data, is_kernels = base.data, base.state.overlay == KERNEL
    if base.state.overlay == MIXED:
        is_kernels = conversion.was_under_kernel(data)
    if is_kernels and os.geteuid() != 0:
        raise CasError(
            f"{data.path} has marks of the kernel's overlay, which only root can read; "
            "have root mount it once with --overlay daemon"
        )
    data.upper.recover()
    if wanted == DAEMON:
        conversion.check_disk(data)
    if not base.had_state and not is_kernels:
        await conversion.adopt_whiteout_files(data.upper)


async def _needs_earlier_revision(base: Base) -> bool:
    """Whether the kernel's overlay has moved something that only an earlier revision has."""
    if base.state.overlay != KERNEL:
        return False
    with suppress(CasError):
        return bool(await upstream.losing_content(await base.edits(), base.tree()))
    return True


def _is_in_outage(base: Base) -> bool:
    """In an outage the mount does not wait for content, which is fetched when it is read."""
    workspace = base.content.workspace
    states = (each.status()["state"] for each in workspace.sources.values())
    return not workspace.context.offline and "last known" in states


async def _convert_for_daemon(base: Base) -> None:
    if base.data.upper.is_nearly_full():
        base.data.upper.reserve.release()
    await run_blocking(note_conversion, base.data.state_file)
    base.state.overlay = MIXED
    await conversion.for_daemon(base.data.upper)


async def _convert_for_kernel(base: Base, layer: Layer, may_fall_back: bool) -> str:
    """Returns the overlay that the edits are then ready for."""
    try:
        await conversion.for_kernel(layer)
    except (CasError, OSError) as error:
        if not may_fall_back:
            raise CasError(f"{explained(error)}; --overlay daemon does without it") from None
        log.warning("using the daemon's overlay: %s", explained(error))
        await _convert_for_daemon(base)
        return DAEMON
    return KERNEL
