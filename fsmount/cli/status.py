"""`fsmount status`."""

from pathlib import Path

import click

from fsmount.cli.options import PATH
from fsmount.cli.status_report import show_status


@click.command()
@click.argument("mountpoint", type=PATH, required=False)
@click.option("--json", "as_json", is_flag=True, help="An object for MOUNTPOINT, or else a list.")
def status(mountpoint: Path | None, as_json: bool) -> int:
    """Show one mount, or all of them."""
    return show_status(mountpoint, as_json=as_json)
