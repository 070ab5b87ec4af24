"""`fsmount keep put` and `fsmount keep serve`."""

import signal
from pathlib import Path

import click
import platformdirs

from cas.clients.arvados.identifiers import STORAGE_CLASS, is_project
from cas.errors import InputError
from cas.server.exposure import Exposure
from cas.util.text import quoted
from fsmount.cli.options import PATH, TIMEOUT, Parsed, parse_lifetime
from fsmount.cli.server_options import announce, server_options
from fsmount.progress import progress_bar

_DEFAULT_PORT = 25107  # keepstore's.


def _project(text: str) -> str:
    if not is_project(uuid := text.strip().lower()):
        raise InputError(f"{quoted(text)} is not a project's UUID (zzzzz-j7d0g-...)")
    return uuid


def _classes(text: str) -> tuple[str, ...]:
    names = {name.strip() for name in text.split(",")} - {""}
    if not names or not all(map(STORAGE_CLASS.fullmatch, names)):
        raise InputError(f"{quoted(text)} is not a list of storage classes, such as hot,archive")
    return tuple(sorted(names))


@click.group()
def keep() -> None:
    """Store files in Arvados Keep, or be a Keep server."""


@keep.command()
@click.argument("path", type=PATH)
@click.option("--name", help="Of the collection.  [default: that of PATH]")
@click.option("--project", type=Parsed("uuid", _project), help="[default: your home project]")
@click.option(
    "--replicas",
    type=click.IntRange(1, 100),
    metavar="N",
    help="Copies of each block.  [default: the cluster's, or 2]",
)
@click.option(
    "--storage-classes",
    type=Parsed("names", _classes),
    help="Separated by commas. Each gets --replicas copies.  [default: the cluster's]",
)
@click.option("--manifest", type=PATH, help="Write the manifest here, and create no collection.")
@click.option(
    "--timeout",
    type=TIMEOUT,
    default="300",
    show_default=True,
    help="The longest to wait without progress.",
)
def put(
    path: Path,
    name: str | None,
    project: str | None,
    replicas: int | None,
    storage_classes: tuple[str, ...] | None,
    manifest: Path | None,
    timeout: float,
) -> None:
    """Store the file PATH, or what is in the directory PATH, and print its portable data hash.

    The cluster is that of ARVADOS_API_HOST and ARVADOS_API_TOKEN. Without one, blocks go to
    ARVADOS_KEEP_SERVICES and the manifest to NAME.manifest in the current directory.
    """
    import trio

    from cas.sources.keep.put import Upload, put

    if manifest and (name or project):
        raise click.UsageError(
            "--manifest creates no collection, so it takes no --name or --project"
        )
    path = path.resolve() if path.name == ".." else path
    journals = platformdirs.user_state_path("fsmount") / "keep-put"
    upload = Upload(path, journals, replicas, name, project, manifest, storage_classes or ())
    click.echo(trio.run(put, upload, timeout, progress_bar))


@keep.command()
@server_options(_DEFAULT_PORT)
@click.option("--signing-key", type=PATH, help="A file with the key.  [default: the store's own]")
@click.option(
    "--signature-ttl",
    type=Parsed("seconds", parse_lifetime),
    default="14d",
    show_default=True,
    help="How long a signature lasts.",
)
@click.option("--unsigned-reads", is_flag=True, help="Serve blocks without a signature.")
def serve(
    exposure: Exposure,
    store: Path,
    signing_key: Path | None,
    signature_ttl: float,
    unsigned_reads: bool,
) -> None:
    """Serve Keep blocks and collections from one machine, and print the address."""
    import trio

    from cas.server.keep import server
    from fsmount.daemon.notify import Supervisor

    async def run() -> None:
        def on_ready(url: str) -> None:
            announce(url)
            nursery.start_soon(Supervisor().run)

        signing = server.Signing(round(signature_ttl), signing_key, not unsigned_reads)
        with (
            trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals,
            trio.open_signal_receiver(signal.SIGHUP) as hangups,
        ):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(server.serve, exposure, store, signing, on_ready, hangups)
                await anext(signals)
                nursery.cancel_scope.cancel()

    trio.run(run)
