"""Starts a daemon under a mount that an earlier one has left to its keeper."""

import logging
import os
import signal
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path

import trio
from setproctitle import setproctitle

from cas.errors import CasError, InputError, leaves
from cas.fetching.ledger import Ledger
from cas.util.linux import signal_when_parent_ends
from cas.util.text import printable
from fsmount.access import open_access
from fsmount.daemon.keeping import JOURNALS, OWN_FILES, PLAN, Keeping
from fsmount.daemon.serve import Daemon
from fsmount.fs.handover.files import JournalFiles, UnrestorableError
from fsmount.fs.handover.inheritance import Inheritance
from fsmount.fs.kind import class_of
from fsmount.keeper.link import CANNOT_RESTORE, Link
from fsmount.logs import log_to_file, open_log
from fsmount.plan.encoding import decode_plan
from fsmount.plan.resolve import resolve_again
from fsmount.plan.settings import Plan
from fsmount.tuning import tune_process
from fsmount.workspace.workspace import APPLIED_SETTINGS, Workspace

log = logging.getLogger(__name__)


def resume(*, is_asked: bool, is_trial: bool) -> int:
    """If it `is_asked` for, a config's settings are read again. A trial touches no mount."""
    link = _link_from_input()
    if (message := link.receive()) is None:
        raise CasError("the keeper has gone")
    _, values, files = message
    if values.get("log") and not is_trial:
        with suppress(OSError):
            log_to_file(open_log(Path(values["log"])))
    try:
        past = Inheritance(Ledger(), JournalFiles([files[name] for name in JOURNALS]))
        past.ledger.descriptors = {n: each for n, each in files.items() if n not in OWN_FILES}
        plan = before = decode_plan(past.ledger.constants[PLAN])
        past.has_unverified_pages = before.verify == "streaming"
        if is_asked:
            plan = resolve_again(before)
            past.ledger.constants.pop(APPLIED_SETTINGS, None)
        if is_trial:
            trio.run(_try_out, plan, before, past.ledger)
            return 0
        setproctitle(printable(f"fsmount mount {plan.label} {plan.mount_point}"))
        keeping = Keeping(link, values, files, past)
        keeping.was_asked_for = is_asked
        if keeping.is_foreground:
            signal_when_parent_ends(signal.SIGTERM)
        tune_process()
        Daemon(plan, None, lambda _: None, keeping).run()
    except* UnrestorableError as errors:
        log.error("%s", leaves(errors)[0])
        os._exit(CANNOT_RESTORE)
    return 0


def _link_from_input() -> Link:
    try:
        link = Link(os.dup(0))
    except OSError:
        raise InputError("only a keeper runs this; you may mean 'fsmount restart'") from None
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return link


class _NoChildren:
    """A trial leaves a config's children to the daemon that serves."""

    async def become(self, plans: Mapping[str, Plan]) -> None:
        pass

    def error_of(self, name: str) -> None:
        return None


async def _try_out(plan: Plan, before: Plan, ledger: Ledger) -> None:
    class_of(plan.kind)
    for module in "fsmount.fs.operations", "fsmount.fs.restoring.gate", "fsmount.daemon.commands":
        import_module(module)
    if plan.metrics and plan.metrics != before.metrics:
        from fsmount.daemon.metrics import serve_status

        with ExitStack() as exits:
            await serve_status(plan.metrics, dict, exits)
    async with open_access(plan, prefetches=False) as context:
        context.ledger = ledger
        workspace = Workspace(plan, context, {}, _NoChildren())
        await workspace.open()
        await workspace.resume()
