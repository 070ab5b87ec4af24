"""`fsmount push`: gives a local file or directory a name on a Remote Asset server."""

import logging
from functools import partial
from pathlib import Path
from typing import Any

import click

from cas.clients.reapi.qualifiers import Asset
from cas.digest import FUNCTIONS
from cas.util.text import format_size
from fsmount.cli import options
from fsmount.cli.options import PATH, TIMEOUT, Parsed, as_wrong_usage, take_servers
from fsmount.plan.settings import DEFAULT_TIMEOUT
from fsmount.plan.values import gather_qualifiers
from fsmount.progress import progress_bar
from fsmount.units import parse_duration

log = logging.getLogger(__name__)


@click.command()
@click.argument("path", type=PATH)
@click.argument("uri")
@options.with_options(options.REMOTE_OPTIONS + options.QUALIFIER_OPTIONS)
@click.option(
    "--expire-after",
    type=Parsed("duration", parse_duration),
    help="When the server may forget it, such as 30d.  [default: never]",
)
@click.option("--keep-times", is_flag=True, help="Record the times and modes of files too.")
@click.option(
    "--timeout", type=TIMEOUT, help="The longest that a call waits without progress.  [default: 60]"
)
def push(path: Path, uri: str, expire_after: float | None, keep_times: bool, **given: Any) -> None:
    """Upload what --remote lacks of PATH, name it URI, and print its digest."""
    import trio

    from cas.clients.reapi.push import push as push_path

    with as_wrong_usage():
        remote = take_servers(given)
        qualifiers = gather_qualifiers(given["qualifiers"], given["ref"])
        asset = Asset((uri, *given["mirrors"]), qualifiers)
    try:
        "".join((*asset.uris, *asset.qualifiers, *asset.qualifiers.values())).encode()
    except UnicodeError:
        raise click.UsageError("URIs and qualifiers must be UTF-8") from None
    if remote is None:
        raise click.UsageError("say which server to push to, with --remote")
    pushed = trio.run(
        partial(
            push_path,
            path,
            asset,
            remote,
            function=FUNCTIONS.get(given["digest_function"] or ""),
            expire_after=expire_after,
            is_plain=not keep_times,
            timeout=given["timeout"] or DEFAULT_TIMEOUT,
            progress=progress_bar,
        )
    )
    size = format_size(sum(digest.size for digest in pushed.uploaded))
    log.info("uploaded %d of %d blobs (%s)", len(pushed.uploaded), pushed.blobs, size)
    click.echo(f"{pushed.digest.hash.hex()}/{pushed.digest.size}")
