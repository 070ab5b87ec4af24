"""`fsmount diff`."""

import gc
import json
import os
import stat
from base64 import b64decode
from pathlib import Path

import click

from cas.util.text import printable
from fsmount.cli.daemon_requests import command, place_of
from fsmount.cli.options import PATH
from fsmount.edits.patches import MAX_TEXT_BYTES, patch_of
from fsmount.mounts.control import Message
from fsmount.mounts.table import Mount


@click.command()
@click.argument("path", metavar="MOUNTPOINT", type=PATH)
@click.option("-p", "--patch", is_flag=True, help="Print the edits, in git's format.")
@click.option("--json", "as_json", is_flag=True, help="List them as JSON.")
def diff(path: Path, patch: bool, as_json: bool) -> None:
    """List the edits in a writable mount: A added, M modified, D deleted, R renamed.

    A path inside the mount limits them to those at or below it.
    """
    if patch and as_json:
        raise click.UsageError("--patch does not go with --json")
    mount, inside = place_of(path)
    start = f"{inside}/" if inside else ""
    changes = [
        change
        for change in command(mount, {"command": "diff"})["changes"]
        if any(f"{each}/".startswith(start) for each in (change["path"], _old_path(change)))
    ]
    if as_json:
        click.echo(json.dumps(changes, indent=2))
        return
    gc.disable()  # A patch is made of many objects in no cycle, which it would search in vain.
    for change in changes:
        if patch:
            click.echo(_patch(mount, change), nl=False)
        else:
            click.echo(printable(_line(change)))


def _old_path(change: Message) -> str:
    return str(change["origin" if change["is_renamed"] else "path"])


def _line(change: Message) -> str:
    letter = "D" if not change["mode"] else "M" if change["old_mode"] else "A"
    start = f"R {change['origin']} ->" if change["is_renamed"] else letter
    return f"{start} {change['path']}{'  (changed upstream)' if change['is_overtaken'] else ''}"


def _patch(mount: Mount, change: Message) -> bytes:
    old_path, path = _old_path(change), change["path"]
    old: bytes | None = b""
    new: bytes | None = b""
    if change["origin"] != old_path:  # Or else it is the same content, and need not be fetched.
        if change["old_mode"] and not stat.S_ISDIR(change["old_mode"]):
            content = command(mount, {"command": "beneath", "path": old_path})["content"]
            old = None if content is None else b64decode(content)
        new = _content(mount.path / path, change["mode"])
    return b"".join(patch_of(old_path, path, (change["old_mode"], change["mode"]), old, new))


def _content(path: Path, mode: int) -> bytes | None:
    if stat.S_ISREG(mode):
        return path.read_bytes() if path.stat().st_size <= MAX_TEXT_BYTES else None
    return os.readlink(os.fsencode(path)) if stat.S_ISLNK(mode) else b""
