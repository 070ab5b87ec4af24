"""`fsmount artifacts upload`, `update` and `fetch`."""

import gc
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click
import platformdirs

from cas.errors import InputError
from cas.util.text import printable, quoted
from fsmount.cli.fetch_options import fetch_options, run_fetching
from fsmount.cli.options import PATH, Parsed, parse_lifetime
from fsmount.units import parse_path

_MAX_KEYS = 32


def _named_path(text: str) -> tuple[str, Path]:
    """Without a name, a file goes by its own."""
    name, equals, given = text.partition("=")
    path = parse_path(given if equals else text)
    return name if equals else path.name, path


def _attribute(text: str) -> tuple[list[str], Any]:
    key, equals, value = text.partition("=")
    path = key.removesuffix(":").strip().split(".")
    if not equals or not all(path) or len(path) > _MAX_KEYS:
        raise InputError(f"write {quoted(text)} as KEY=TEXT or KEY:=JSON")
    if not key.endswith(":"):
        return path, value
    from cas.sources.artifacts.spec import parse_json5

    return path, parse_json5(value, f"the value of {quoted(key[:-1])}")


def _nested(given: Iterable[tuple[list[str], Any]], attributes: dict[str, Any]) -> dict[str, Any]:
    for path, value in given:
        holder = attributes
        for key in path[:-1]:
            holder = holder.setdefault(key, {}) if isinstance(holder, dict) else holder
        if not isinstance(holder, dict) or path[-1] in holder:
            raise click.UsageError(f"the attribute {quoted('.'.join(path))} is given twice")
        holder[path[-1]] = value
    return attributes


_NAMED_PATH = Parsed("[name=]path", _named_path)
_ATTRIBUTE = Parsed("key=value", _attribute)

_artifact_root_option = click.option(
    "--artifact-root", type=PATH, help="Where local stores are.  [default: beside the file]"
)


@click.group()
def artifacts() -> None:
    """Publish to Fuchsia artifact stores, and choose and download from them."""


@artifacts.command()
@click.argument("store")
@click.option("--blob", "blobs", type=_NAMED_PATH, multiple=True, help="A file. May be repeated.")
@click.option(
    "--package",
    "packages",
    type=_NAMED_PATH,
    multiple=True,
    help="A directory, a meta.far or a package_manifest.json. May be repeated.",
)
@click.option(
    "--blobs",
    "folders",
    type=PATH,
    multiple=True,
    help="A directory that has a package's blobs under their merkle roots.",
)
@click.option(
    "-a",
    "--attribute",
    "shared",
    type=_ATTRIBUTE,
    multiple=True,
    help="For the group: KEY=TEXT, or KEY:=JSON for a number or the like. Dots in KEY nest.",
)
@click.option("--attributes", "file", type=PATH, help="A JSON5 file of the group's attributes.")
@click.option(
    "--artifact-attribute",
    "own",
    type=(str, _ATTRIBUTE),
    metavar="NAME KEY=VALUE",
    multiple=True,
    help="For one artifact.",
)
@click.option("--group", metavar="NAME", help="The group's name.  [default: a random UUID]")
@click.option("--tuf-keys", type=PATH, help="Sign with the keys here; a new store makes them.")
@click.option(
    "--expires",
    type=Parsed("duration", parse_lifetime),
    default="30d",
    show_default=True,
    help="How long the signatures are good for.",
)
def upload(
    store: str,
    blobs: Sequence[tuple[str, Path]],
    packages: Sequence[tuple[str, Path]],
    folders: Sequence[Path],
    shared: Sequence[tuple[list[str], Any]],
    file: Path | None,
    own: Sequence[tuple[str, tuple[list[str], Any]]],
    group: str | None,
    tuf_keys: Path | None,
    expires: float,
) -> None:
    """Add a group of artifacts to the directory STORE, and print its name.

    With --tuf-keys and nothing to add, the store is only signed again.
    """
    import trio

    from cas.clients.http.files import path_or_url
    from cas.sources.artifacts.groups import PACKAGE
    from cas.sources.artifacts.spec import read_json5
    from cas.sources.artifacts.upload import NewArtifact, Upload

    top = path_or_url(store, Path.cwd()) if store else None
    if not isinstance(top, Path):
        raise click.UsageError("STORE must be a directory, such as the one that a server serves")
    target = Upload(top, tuf_keys, expires)
    if not blobs and not packages:
        if tuf_keys is None or shared or file or own or group:
            raise click.UsageError("give at least one --blob or --package")
        return target.renew()
    new = [
        NewArtifact(name, kind, path, _nested((pair for of, pair in own if of == name), {}))
        for kind, given in ((PACKAGE, packages), ("blob", blobs))
        for name, path in given
    ]
    if unknown := {name for name, _ in own} - {each.name for each in new}:
        raise click.UsageError(f"no --blob or --package is named {quoted(min(unknown))}")
    attributes = _nested(shared, read_json5(file).values if file else {})
    return click.echo(printable(trio.run(target.add_group, group, attributes, new, folders)))


@artifacts.command()
@click.argument("spec", type=PATH, default="artifact_spec.json")
@click.option("-o", "--output", type=PATH, help="[default: artifact_lock.json, beside SPEC]")
@_artifact_root_option
@click.option(
    "--trusted-root",
    "roots",
    type=_NAMED_PATH,
    metavar="STORE=FILE",
    multiple=True,
    help="The root.json of a TUF store, in place of the spec's 'root'.",
)
@click.option("--allow-unsigned", is_flag=True, help="Read a TUF store that has no trusted root.")
@click.option("--allow-rollback", is_flag=True, help="Accept a store older than the lock.")
@fetch_options
def update(
    spec: Path,
    output: Path | None,
    artifact_root: Path | None,
    roots: Sequence[tuple[str, Path]],
    allow_unsigned: bool,
    allow_rollback: bool,
    cache_dir: Path,
    timeout: float,
) -> None:
    """Choose what SPEC (by default artifact_spec.json) asks for, and write it to a lock."""
    from cas.sources.artifacts.lock import FILE_NAME
    from cas.sources.artifacts.update import Update

    gc.disable()  # A large store is many objects in no cycle, which it would search in vain.
    job = Update(
        spec,
        output or spec.parent / FILE_NAME,
        artifact_root or spec.parent,
        platformdirs.user_state_path("fsmount") / "tuf",
        dict(roots),
        allow_unsigned,
        allow_rollback,
    )
    for entry in run_fetching(cache_dir, timeout, job.run):
        store = entry["artifact_store"]
        words = (entry["merkle"], f"{store['name']}/{entry['name']}", store["artifact_group_name"])
        click.echo(printable("  ".join(words)))


@artifacts.command()
@click.argument("lock", type=PATH, default="artifact_lock.json")
@click.option("-o", "--output", type=PATH, default="artifacts", show_default=True)
@_artifact_root_option
@fetch_options
def fetch(
    lock: Path, output: Path, artifact_root: Path | None, cache_dir: Path, timeout: float
) -> None:
    """Download all that LOCK (by default artifact_lock.json) names, and is not there yet."""
    from cas.sources.artifacts.fetch import fetch as download
    from cas.sources.artifacts.lock import read_lock

    locked = read_lock(lock, artifact_root)
    run_fetching(cache_dir, timeout, lambda context: download(locked, output, context))
