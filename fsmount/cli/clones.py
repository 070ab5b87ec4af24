"""`fsmount clones` and `clones remove`."""

import json
import os
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cas.errors import CasError, InputError
from cas.util.text import format_size, printable
from fsmount.cli.options import PATH
from fsmount.clone.catalog import Clone, all_clones, clone_in
from fsmount.mounts.preflight import clear_dead_mount

if TYPE_CHECKING:
    from fsmount.clone.work import Work


@click.group(invoke_without_command=True, subcommand_metavar="[COMMAND [ARGS]...]")
@click.option("--json", "as_json", is_flag=True, help="Print a list of objects.")
@click.pass_context
def clones(context: click.Context, as_json: bool) -> None:
    """List your clones, mounted or not, with the work that only they have.

    Work is unpushed commits, stashes, uncommitted files and added work trees, in submodules too.
    No server is asked.
    """
    if context.invoked_subcommand:
        if as_json:
            raise click.UsageError("--json goes with the list alone")
        return
    found = all_clones()
    if as_json:
        click.echo(json.dumps([_report(each, work_of(each.directory)) for each in found], indent=2))
        return
    for each in found:
        click.echo(_text(each, work_of(each.directory)))
    if not found:
        click.echo("there are no clones")


def work_of(directory: Path) -> "Work":
    import trio  # These are slow to import, and help needs neither.

    from fsmount.clone.work import work_in

    return trio.run(work_in, directory)


def _report(clone: Clone, work: "Work") -> dict[str, Any]:
    from fsmount.clone.work import disk_bytes, url_of

    return {
        "mountpoint": clone.mount_point and str(clone.mount_point),
        "mounted": clone.is_mounted,
        "url": url_of(clone.directory),
        "directory": str(clone.directory),
        "disk_bytes": disk_bytes(clone.directory),
        "has_work": bool(work),
        **asdict(work),
    }


def _text(clone: Clone, work: "Work") -> str:
    report = _report(clone, work)
    lines = (
        str(clone.mount_point or "mount point unknown") + ", not mounted" * (not clone.is_mounted),
        f"  url      {report['url'] or 'unknown'}",
        f"  kept in  {clone.directory}",
        f"  size     {format_size(report['disk_bytes'])}",
        f"  work     {work}",
    )
    return "\n".join(map(printable, lines))


@clones.command()
@click.argument("path", type=PATH)
@click.option("-f", "--force", is_flag=True, help="Remove it even if it has work.")
def remove(path: Path, force: bool) -> None:
    """Delete a clone that is not mounted, unless it has work.

    PATH is where it was last mounted, or the directory in which it is kept. Files that git ignores,
    and the clone's hooks and settings, do not count as work.
    """
    from fsmount.clone import removal

    clone = _named(path)
    if clone.is_mounted:
        raise CasError(f"{clone.mount_point} is mounted; run 'fsmount unmount' on it first")
    with removal.unused(clone.directory):
        if not force and (work := work_of(clone.directory)):
            raise CasError(f"the clone in {clone.directory} has {work}; to lose that, add --force")
        removal.remove(clone.directory)
    if clone.mount_point:
        with suppress(CasError):  # Another mount is there by now.
            clear_dead_mount(clone.mount_point)
    click.echo(printable(f"removed {clone.directory}"))


def _named(path: Path) -> Clone:
    real, known = Path(os.path.realpath(path)), all_clones()
    found = [each for each in known if real in (each.directory, each.mount_point)]
    if len(found) > 1:
        directories = ", ".join(str(each.directory) for each in found)
        raise InputError(f"{len(found)} clones have been at {path}; name one of {directories}")
    if found:
        return found[0]
    # One that release 0.2.0 kept elsewhere is not listed.
    if (real / "clone/0/base.git").is_dir() and (real / "upper").is_dir():
        return clone_in(real)
    raise InputError(f"{path} is no clone's mount point or directory; 'fsmount clones' lists them")
