"""The `fsmount` command."""

import gc
import os
import sys

from fsmount.cli import quick
from fsmount.cli.reporting import exit_status


def main() -> None:
    is_mounting = sys.argv[1:2] in (["mount"], ["clone"], ["child"], ["resume"])
    if is_mounting:
        gc.disable()  # Until the daemon has been imported.
    status = exit_status(quick.command_for(sys.argv[1:]) or _parse_and_run)
    if is_mounting and status == 0:
        os._exit(0)  # Tidying up would first copy each page that it shares with the daemon.
    gc.freeze()  # Or the interpreter would search every module for cycles as it ends.
    sys.exit(status)


def _parse_and_run() -> object:
    from fsmount.cli.group import fsmount
    from fsmount.imports import defer_seldom_used
    from fsmount.logs import log_to_terminal

    defer_seldom_used()
    log_to_terminal()
    return fsmount.main(prog_name="fsmount", standalone_mode=False)
