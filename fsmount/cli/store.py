"""`fsmount store list` and `store remove`."""

import json
import os
import time
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

import click

from cas.errors import CasError
from cas.server.reapi.directory import CONTROL, opened
from cas.server.store_format import BusyError
from cas.util.text import format_size, printable
from fsmount.cli.options import PATH
from fsmount.mounts.control import Message, exchange

_BUSY_SECONDS = 10.0  # For a server that is starting or stopping.
_POLL_SECONDS = 0.1
_DAY_SECONDS = 86400

_store_option = click.option(
    "--store", "path", type=PATH, required=True, help="The directory of 'fsmount serve'."
)


@click.group()
def store() -> None:
    """Look after the store of 'fsmount serve', whether or not that runs."""


@store.command("list")
@_store_option
@click.option("--json", "as_json", is_flag=True, help="Print one object.")
def list_items(path: Path, as_json: bool) -> None:
    """Show what was pushed, and then what was fetched, the newest first."""
    report = {"store": str(path), **_ask(path, {"command": "list"})}
    if as_json:
        click.echo(json.dumps(report, indent=2))
        return
    pushes = sum(each["kept_as"] == "pushed" for each in report["items"])
    counts = f"{pushes:,} pushed, {len(report['items']) - pushes:,} fetched"
    lines = [f"{path}: {format_size(report['bytes'])}, {counts}"]
    if report["items"]:
        lines.append(f"{'ID':12}  {'KEPT AS':7}  {'SIZE':>10}  {'AGE':>8}  {'EXPIRES':>8}  URI")
    for item in report["items"]:
        until, never = item["expires_at"], "never" if item["kept_as"] == "pushed" else "-"
        expiry = never if until is None else _duration(until - time.time())
        figures = f"{format_size(item['bytes']):>10}  {_duration(item['age_seconds']):>8}"
        lines.append(f"{item['id']}  {item['kept_as']:7}  {figures}  {expiry:>8}  {_name(item)}")
    click.echo("\n".join(map(printable, lines)))


@store.command()
@click.argument("uri")
@_store_option
@click.option("--all", "takes_all", is_flag=True, help="Even if several pushes have that URI.")
def remove(uri: str, path: Path, takes_all: bool) -> None:
    """Remove what was pushed or fetched under URI, which may also be an ID from the list."""
    for item in _ask(path, {"command": "remove", "name": uri, "all": takes_all})["items"]:
        size = format_size(item["bytes"])
        click.echo(printable(f"removed {_name(item)}: {item['kept_as']}, {size}"))


def _duration(seconds: float) -> str:
    if seconds >= _DAY_SECONDS:
        return f"{seconds / _DAY_SECONDS:.0f}d"
    return str(timedelta(seconds=round(max(0, seconds))))


def _name(item: Message) -> str:
    words = item["uris"] or [f"(pushed to an earlier release) {item['digest']}"]
    if item["kept_as"] == "fetched":
        return f"{words[0]} at {item['revision'] or item['digest']}"
    words = [*words, *(f"{name}={value}" for name, value in item["qualifiers"].items())]
    instance = f", instance {item['instance']}" if item["instance"] else ""
    return f"{' '.join(words)} ({item['type']}{instance})"


def _ask(path: Path, request: Message) -> Message:
    deadline = time.monotonic() + _BUSY_SECONDS
    while time.monotonic() < deadline:
        with suppress(BusyError), opened(path):
            from cas.server.reapi.administration import answer_without_server

            return answer_without_server(path, request)
        if (reply := _ask_server(path, request)) is not None:
            if "error" in reply:
                raise CasError(reply["error"])
            return reply
        time.sleep(_POLL_SECONDS)
    raise CasError(
        f"the server that uses {path} does not answer; if it is of release 0.2.0 or earlier, "
        "restart or stop it"
    )


def _ask_server(path: Path, request: Message) -> Message | None:
    folder = os.open(path, os.O_PATH)  # Its own path may be too long for a socket's.
    try:
        return exchange(Path(f"/proc/self/fd/{folder}/{CONTROL}"), request, lambda _: None)
    except (FileNotFoundError, ConnectionError, TimeoutError, ValueError):
        return None
    finally:
        os.close(folder)
