"""The `fsmount` command. Commands import what is heavy only when they run."""

import sys
from functools import partial

import click

from fsmount.cli.browse import cat, get, ls
from fsmount.cli.doctor import doctor
from fsmount.cli.mount import mount, unmount
from fsmount.cli.reporting import exit_status
from fsmount.cli.status import status
from fsmount.logs import log_to_terminal


@click.group(
    commands=[mount, unmount, status, ls, cat, get, doctor],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="fsmount")
def fsmount() -> None:
    """Mount remote, content-addressed trees lazily."""


def main() -> None:
    log_to_terminal()
    sys.exit(exit_status(partial(fsmount.main, prog_name="fsmount", standalone_mode=False)))
