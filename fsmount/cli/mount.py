"""`fsmount mount` and `fsmount unmount`."""

import os
import select
import signal
import subprocess
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import click
from setproctitle import setproctitle

from cas.errors import CasError
from cas.text import printable
from fsmount.cli.options import PATH, source_options
from fsmount.cli.reporting import exit_status
from fsmount.daemon import background
from fsmount.daemon.control import ask
from fsmount.daemon.mounts import detach, find_mount
from fsmount.daemon.preflight import prepare_mount_point
from fsmount.logs import log_to_file
from fsmount.settings import Access, Source

_EXIT_SECONDS = 30.0


class _MountCommand(click.Command):
    """Everything after --exec belongs to the other command, which click cannot express."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        position = args.index("--exec") if "--exec" in args else len(args)
        command = args[position + 1 :]
        if position < len(args) and not command:
            raise click.UsageError("--exec needs a command", ctx)
        rest = super().parse_args(ctx, args[:position])
        if ctx.params.pop("exec_command"):
            raise click.UsageError("write the command as separate words after --exec", ctx)
        ctx.params["command"] = command
        return rest


@click.command(cls=_MountCommand)
@source_options
@click.argument("mountpoint", type=PATH)
@click.option("-f", "--foreground", is_flag=True, help="Stay in the foreground, logging to stderr.")
@click.option("--allow-other", is_flag=True, help="Let other users read the mount.")
@click.option(
    "--exec",
    "exec_command",
    metavar="COMMAND...",
    help="Run a command, then unmount and exit with its status. Must come last.",
)
def mount(
    source: Source,
    access: Access,
    mountpoint: Path,
    foreground: bool,
    allow_other: bool,
    command: Sequence[str],
) -> int:
    """Mount SOURCE on MOUNTPOINT, and return once it is usable.

    \b
    SOURCE is one of:
      URL, HOST:PATH or PATH         a git repository, archive, file or directory
      URI, with --remote             what a Remote Asset server fetches for it
      cas:HASH/SIZE, tree:HASH/SIZE  a Directory or Tree in the CAS of --remote
      keep:PDH[/dir], keep:UUID      an Arvados collection
      manifest:FILE                  a Keep manifest
    """
    # The arguments may hold headers and passwords, and any user can list them.
    setproctitle(printable(f"fsmount mount {source} {mountpoint}"))
    mount_point = prepare_mount_point(mountpoint, allow_other=allow_other)

    def serve(on_ready: Callable[[], Path | None]) -> None:
        from fsmount.daemon.serve import Daemon

        Daemon(source, access, mount_point, allow_other=allow_other).run(on_ready)

    def serve_in_background(let_go: Callable[[], None]) -> int:
        def on_ready() -> Path | None:
            log_file = log_to_file(mount_point)
            let_go()
            return log_file

        return exit_status(lambda: serve(on_ready))

    if foreground and not command:
        serve(lambda: None)
        return 0
    pid = background.start(serve_in_background)
    if not command:
        return 0
    try:
        return _run(command, {"CNB_ASSETS": str(mount_point)} if source.scheme == "cnb" else {})
    finally:
        os.kill(pid, signal.SIGTERM)
        os.waitpid(pid, 0)


def _run(command: Sequence[str], variables: dict[str, str]) -> int:
    try:
        process = subprocess.Popen(command, env=os.environ | variables)
    except OSError as error:
        raise CasError(f"cannot run {command[0]}: {error.strerror}") from None
    signal.signal(signal.SIGINT, lambda *_: None)  # The terminal sends it to the command too.
    for each in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(each, lambda number, _: process.send_signal(number))
    status = process.wait()
    return status if status >= 0 else 128 - status


@click.command()
@click.argument("mountpoint", type=PATH)
@click.option("-z", "--lazy", is_flag=True, help="Detach now; open files work until closed.")
def unmount(mountpoint: Path, lazy: bool) -> None:
    """Unmount MOUNTPOINT, and wait until its daemon has saved the cache and gone."""
    found = find_mount(mountpoint)
    if found is None:
        raise CasError(f"{mountpoint} is not an fsmount mount; 'fsmount status' lists them")
    with ExitStack() as stack:
        daemon = None
        with suppress(CasError, OSError):  # A daemon in trouble must not prevent an unmount.
            if not lazy and (status := ask(found, {"command": "status"})):
                daemon = os.pidfd_open(status["pid"])
                stack.callback(os.close, daemon)
        detach(found, lazy=lazy)
        if daemon is not None:
            select.select([daemon], [], [], _EXIT_SECONDS)
