"""`fsmount status`."""

import json
from pathlib import Path

import click

from cas.errors import CasError
from cas.text import printable
from fsmount.cli.options import PATH
from fsmount.cli.reporting import FAILED
from fsmount.daemon.control import Message, ask
from fsmount.daemon.mounts import Mount, find_mount, list_mounts
from fsmount.daemon.preflight import is_dead
from fsmount.units import format_size

_TROUBLE = {
    "dead": "its daemon has gone; mount it again, or run 'fsmount unmount'",
    "stuck": "its daemon does not answer",
    "unknown": "it belongs to another user, or was mounted with another XDG_RUNTIME_DIR",
}


@click.command()
@click.argument("mountpoint", type=PATH, required=False)
@click.option("--json", "as_json", is_flag=True, help="An object for MOUNTPOINT, or else a list.")
def status(mountpoint: Path | None, as_json: bool) -> int:
    """Show one mount, or all of them."""
    if mountpoint is None:
        mounts = list_mounts()
    elif found := find_mount(mountpoint):
        mounts = [found]
    else:
        raise CasError(f"{mountpoint} is not an fsmount mount")
    reports = [report_of(mount) for mount in mounts]
    if as_json:
        click.echo(json.dumps(reports[0] if mountpoint else reports, indent=2))
    else:
        click.echo("\n\n".join(map(_describe, reports)) or "Nothing is mounted.")
    return FAILED if mountpoint and reports[0]["state"] != "running" else 0


def report_of(mount: Mount) -> Message:
    try:
        answer = ask(mount, {"command": "status"})
        state = "running" if answer else "dead" if is_dead(mount.path) else "unknown"
    except CasError:
        answer, state = None, "stuck"
    return {"mountpoint": str(mount.path), "state": state, "pid": None, **(answer or {})}


def _describe(report: Message) -> str:
    if report["state"] != "running":
        return printable(f"{report['mountpoint']}: {_TROUBLE[report['state']]}")
    mode = "open-less" if report["open_less"] else f"with open ({report['open_less_obstacle']})"
    used, size = format_size(report["cache_used"]), format_size(report["cache_size"])
    rows = {
        "source": report["source"],
        "remote": report["remote"],
        "daemon": f"pid {report['pid']}, {mode}{', offline' if report['offline'] else ''}",
        "fetched": f"{format_size(report['bytes_fetched'])} in {report['requests']} requests",
        "cache": f"{used} of {size} in {report['cache_dir']}",
        "errors": report["errors"] and f"{report['errors']}; last: {report['last_error']}",
        "log": report["log"],
    }
    lines = (f"  {name:8} {value}" for name, value in rows.items() if value)
    return "\n".join(map(printable, (report["mountpoint"], *lines)))
