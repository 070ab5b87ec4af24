"""The `fsmount` command."""

import sys

from fsmount.cli import quick
from fsmount.cli.reporting import exit_status


def main() -> None:
    sys.exit(exit_status(quick.command_for(sys.argv[1:]) or _parse_and_run))


def _parse_and_run() -> object:
    from fsmount.cli.group import fsmount
    from fsmount.logs import log_to_terminal

    log_to_terminal()
    return fsmount.main(prog_name="fsmount", standalone_mode=False)
