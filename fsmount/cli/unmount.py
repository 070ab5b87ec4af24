"""`fsmount unmount`."""

from pathlib import Path

import click

from fsmount.cli.options import PATH
from fsmount.mounts.stopping import stop


@click.command()
@click.argument("mountpoint", type=PATH)
@click.option("-z", "--lazy", is_flag=True, help="Detach now; open files work until closed.")
@click.option("--if-dead", is_flag=True, help="Only clear away a mount whose daemon has gone.")
def unmount(mountpoint: Path, lazy: bool, if_dead: bool) -> None:
    """Unmount MOUNTPOINT, and wait until its daemon has saved the cache and gone."""
    stop(mountpoint, lazy=lazy, if_dead=if_dead)
