"""`fsmount outputs`."""

import logging
import os
import sys
from pathlib import Path
from typing import Any

import click

from cas.errors import CasError
from cas.util.text import format_size, printable
from fsmount.cli.daemon_requests import command
from fsmount.cli.options import PATH, option_for, settings_in, with_options
from fsmount.mounts.control import ask
from fsmount.mounts.table import Mount, find_mount, mount_at, visible_mounts
from fsmount.plan.settings import SETTINGS

log = logging.getLogger(__name__)


@click.group()
def outputs() -> None:
    """Look after Bazel's outputs in an outputs: mount."""


@outputs.command()
@click.argument("mountpoint", type=PATH, required=False)
@click.option("-n", "--dry-run", is_flag=True, help="Only say what would be removed.")
def prune(mountpoint: Path | None, dry_run: bool) -> None:
    """Remove the outputs of workspaces that are gone.

    A workspace is gone if its directory or its output base no longer exists. Without MOUNTPOINT,
    this is done in all your outputs: mounts.
    """
    own = [each for each in visible_mounts() if each.owner == os.getuid()]
    mounts = {
        found.path: found
        for mount in ([mount_at(mountpoint)] if mountpoint else own)
        for found in _outputs_of(mount)
    }
    if not mounts:
        raise CasError(f"no outputs: of yours is mounted{f' in {mountpoint}' * bool(mountpoint)}")
    freed = 0
    for mount in mounts.values():
        for tree in command(mount, {"command": "prune", "dry_run": dry_run})["workspaces"]:
            freed += tree["disk_bytes"]
            owner = tree["workspace"] or tree["output_base"]
            verb = "would remove" if dry_run else "removed"
            click.echo(printable(f"{verb} {mount.path / tree['id']}, of {owner}"))
    click.echo(f"{'would free' if dry_run else 'freed'} {format_size(freed)}")


def _outputs_of(mount: Mount) -> list[Mount]:
    listed = (ask(mount, {"command": "status"}) or {}).get("outputs", [])
    return [mount_at(Path(each["mountpoint"])) for each in listed]


def print_bazelrc(mount: Mount, name: str) -> None:
    """Prints the lines for Bazel of the outputs that have just been added to a config."""
    [found] = [e for e in command(mount, {"command": "status"})["outputs"] if e["name"] == name]
    if find_mount(Path(found["mountpoint"])) is None:
        log.warning("added, but it is not mounted yet; see the log of %s", mount.path)
    click.echo("\n".join(found["bazelrc"]))


_OLD_OPTIONS = ("cache_dir", "cache_size", "offline", "timeout", "allow_other", "max_inodes")


@outputs.command("mount", hidden=True)
@click.argument("mountpoint", type=PATH)
@with_options([option_for(SETTINGS[name]) for name in _OLD_OPTIONS])
def mount_for_old_daemon(mountpoint: Path, **given: Any) -> int:
    """A daemon of release 0.2.0 starts its outputs with this, and a config on standard input."""
    from fsmount.cli.starting import start
    from fsmount.plan.config import parse_config
    from fsmount.plan.resolve import resolve

    [found] = parse_config(sys.stdin.buffer.read().decode(), mountpoint).children.values()
    settings = {**found.settings, **settings_in(given)}
    return start(resolve(mountpoint, found.source, settings, is_child=True))
