"""`fsmount trace`."""

import json
import logging
import time
from collections.abc import Iterator
from operator import itemgetter
from pathlib import Path

import click

from cas.errors import CasError
from cas.util.text import format_size, printable
from fsmount.cli.daemon_requests import command, place_of
from fsmount.cli.options import PATH
from fsmount.mounts.control import Message, ask
from fsmount.mounts.table import find_mount
from fsmount.notice import stop_notice

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.2
_COLUMNS = "{:12}  {:15}  {:8}  {:>10}  {:>9}  {}"


class _Reader:
    """Reads one daemon's trace. It asks for each page, so the daemon never waits for it."""

    def __init__(self, mount_point: Path, prefix: str) -> None:
        """`prefix` goes before each path."""
        self._mount_point = mount_point
        self._prefix = prefix
        self._request: Message = {"command": "trace", "id": None, "after": 0}

    def news(self) -> Iterator[Message]:
        """Yields the events since the last call. There are none while no daemon answers."""
        end, dropped = None, 0
        while (mount := find_mount(self._mount_point)) and (page := ask(mount, self._request)):
            if "error" in page:
                raise CasError(_too_old(self._mount_point))
            self._request |= {"id": page["id"], "after": page["last"]}
            dropped += page["dropped"]
            for event in page["events"]:
                if self._prefix and event["path"]:
                    event["path"] = f"{self._prefix}/{event['path']}".removesuffix("/.")
                yield event
            end = page["newest"] if end is None else min(end, page["newest"])
            if page["last"] >= end:
                break
        if dropped:
            log.warning("%s: %d older fetches are no longer kept", self._mount_point, dropped)


def _too_old(mount_point: Path) -> str:
    return (
        f"the daemon of {mount_point} is of an earlier release, which keeps no trace; "
        "mount it again to upgrade it"
    )


@click.command()
@click.argument("mountpoint", type=PATH)
@click.option("-f", "--follow", is_flag=True, help="Go on until Ctrl-C, or until it is unmounted.")
@click.option("--json", "as_json", is_flag=True, help="One object on each line.")
def trace(mountpoint: Path, follow: bool, as_json: bool) -> None:
    """Show what a mount has fetched lately, for which program, and how long that waited.

    MOUNTPOINT may also be a path in a mount, to show only what is at or below it.
    """
    mount, inside = place_of(mountpoint)
    status = command(mount, {"command": "status"})
    if "version" not in status:
        raise CasError(_too_old(mount.path))
    stop_notice()
    if not as_json:
        click.echo(_COLUMNS.format("TIME", "PROGRAM", "CALL", "BYTES", "WAIT", "PATH"))
    readers: dict[str, _Reader] = {}
    while True:
        for name, path in ({"": str(mount.path)} | _children(status)).items():
            readers.setdefault(path, _Reader(Path(path), name))
        news = [event for reader in readers.values() for event in reader.news()]
        events = sorted((each for each in news if _is_below(each, inside)), key=itemgetter("time"))
        if events:
            click.echo("\n".join(map(json.dumps if as_json else _line, events)))
        if not follow:
            return
        time.sleep(_POLL_SECONDS)
        if (now := find_mount(mount.path)) is None:
            return
        if status["config"]:  # It may have other children by now.
            status = ask(now, {"command": "status"}) or status


def _children(status: Message) -> dict[str, str]:
    """Returns the mount points of a config's clones and outputs, by their names."""
    services = {each["name"]: each["mountpoint"] for each in status["outputs"]}
    return {**status["clones"], **services} if status["config"] else {}


def _is_below(event: Message, inside: str) -> bool:
    return not inside or f"{event['path'] or ''}/".startswith(f"{inside}/")


def _line(event: Message) -> str:
    seconds, milliseconds = divmod(round(event["time"] * 1000), 1000)
    is_ahead = event["call"] == "guess"
    notes = " (guess)" * (event["guess"] and not is_ahead) + " (failed)" * event["failed"]
    return _COLUMNS.format(
        f"{time.strftime('%H:%M:%S', time.localtime(seconds))}.{milliseconds:03}",
        printable(event["program"] or "?"),
        event["call"],
        format_size(event["bytes"]),
        "-" if is_ahead else f"{event['wait_seconds']:.3f} s",
        printable(event["path"] or "(listings or other blobs)") + notes,
    )
