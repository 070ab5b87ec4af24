"""`fsmount serve`: a Remote Asset server with its own CAS, or in front of another."""

import logging
import math
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cas.clients.reapi.remote import Remote
from cas.errors import CasError, InputError
from cas.fetching.origin_policy import Allowance
from cas.server.exposure import Exposure
from cas.server.reapi.settings import MAX_STORE_SIZE, MIN_STORE_SIZE, Settings
from cas.util.text import quoted
from fsmount.cli.options import (
    ADDRESS,
    HEADER,
    HOST_PORT,
    PATH,
    SECONDS,
    TIMEOUT,
    Parsed,
    as_wrong_usage,
    take_remote,
)
from fsmount.cli.server_options import announce, server_options
from fsmount.units import parse_size

if TYPE_CHECKING:
    import trio

    from cas.server.reapi.store import Store

log = logging.getLogger(__name__)


def _store_size(text: str) -> int:
    if not MIN_STORE_SIZE <= (size := parse_size(text)) <= MAX_STORE_SIZE:
        raise InputError(f"{quoted(text)} is not between 32M and 256T")
    return size


@click.command()
@server_options(port=8980)
@click.option(
    "--store-size",
    type=Parsed("size", _store_size),
    default="50G",
    show_default=True,
    help="The store's limit on disk.",
)
@click.option(
    "--allow-origin",
    type=Parsed("host", Allowance.parse),
    multiple=True,
    help="A private HOST[:PORT], *.DOMAIN or network to fetch from. May be repeated.",
)
@click.option(
    "--allow-push",
    metavar="NAME",
    multiple=True,
    help="A name in a client certificate that may push, or '*'. May be repeated.",
)
@click.option(
    "--max-age",
    type=SECONDS,
    help="Ask the origin again after this long, unless there is a checksum.  [default: never]",
)
@click.option(
    "--timeout",
    type=TIMEOUT,
    default="60",
    show_default=True,
    help="The longest wait without progress for an origin or --upstream.",
)
@click.option(
    "--fetch-timeout",
    type=TIMEOUT,
    default="1h",
    show_default=True,
    help="The longest that one fetch may take.",
)
@click.option("--metrics", type=HOST_PORT, help="Serve Prometheus metrics there.")
@click.option(
    "--upstream", type=ADDRESS, help="Keep blobs in this CAS, and records in its ActionCache."
)
@click.option("--upstream-instance", default="", metavar="NAME", help="Its instance name.")
@click.option(
    "--upstream-header",
    "upstream_headers",
    type=HEADER,
    multiple=True,
    help="A header for every call to it.",
)
@click.option(
    "--upstream-credential-helper",
    "upstream_credential_helpers",
    metavar="PROGRAM",
    multiple=True,
    help="A program that gives such headers.",
)
@click.option("--upstream-tls-ca", type=PATH, help="The authorities to trust for it.")
@click.option("--upstream-tls-cert", type=PATH, help="A client certificate for it.")
@click.option("--upstream-tls-key", type=PATH, help="The key of that certificate.")
def serve(exposure: Exposure, store: Path, **given: Any) -> None:
    """Fetch each origin once for a whole team, and keep what it pushes."""
    if given["allow_push"] and not exposure.client_authority:
        raise click.UsageError("--allow-push needs --tls-client-ca")
    settings = Settings(
        exposure,
        store,
        given["store_size"],
        given["allow_origin"],
        frozenset(given["allow_push"]),
        math.inf if given["max_age"] is None else given["max_age"],
        given["timeout"],
        given["fetch_timeout"],
        given["metrics"],
        _take_upstream(given),
    )
    import trio

    from fsmount.tuning import tune_process

    tune_process()
    # Until it listens, and once it is stopping, a signal ends it at once. The store can take that.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    trio.run(_run, settings)


def _take_upstream(given: dict[str, Any]) -> Remote | None:
    with as_wrong_usage():
        return take_remote(given, "upstream", prefix="upstream_")


async def _run(settings: Settings) -> None:
    import trio

    with trio.open_signal_receiver(signal.SIGHUP) as hangups:  # One that comes early is kept.
        from cas.server.reapi.server import serving
        from cas.server.reloading import reload_on
        from fsmount.daemon.notify import Supervisor

        supervisor = Supervisor()
        async with serving(settings) as server, trio.open_nursery() as nursery:
            await nursery.start(_serve_commands, settings.store, server.store)
            nursery.start_soon(reload_on, hangups, settings.exposure, server.certificates.reload)
            with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
                announce(server.address)
                nursery.start_soon(supervisor.run)
                await anext(signals)
            log.info("stopping")
            nursery.cancel_scope.cancel()


async def _serve_commands(path: Path, store: "Store", task_status: "trio.TaskStatus[None]") -> None:
    from cas.server.access_log import Caller, log_event
    from cas.server.reapi import administration
    from cas.server.reapi.directory import CONTROL
    from cas.util.threads import run_blocking
    from fsmount.daemon.control_server import serve_control

    async def answer(request: dict[str, Any], _progress: object) -> dict[str, Any]:
        reply = await run_blocking(administration.answer, store, request)
        for item in reply["items"] if request["command"] == "remove" else ():
            name, caller = next(iter(item["uris"]), item["id"]), Caller("operator", CONTROL)
            log_event("removed", name, caller, digest=item["digest"], size=item["bytes"])
        return reply

    try:
        await serve_control(path / CONTROL, answer, task_status)
    except CasError as error:  # On a full disk, it still serves what it has.
        log.warning("'fsmount store' will work only once this server has stopped: %s", error)
        task_status.started()
