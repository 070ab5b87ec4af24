"""`mount --exec`: a command that runs while the mount exists."""

import os
import signal
import subprocess
from collections.abc import Mapping, Sequence

import click

from cas.errors import CasError


class CommandWithExec(click.Command):
    """Everything after --exec belongs to the other command, which click cannot express."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        position = args.index("--exec") if "--exec" in args else len(args)
        command = args[position + 1 :]
        if position < len(args) and not command and not ctx.resilient_parsing:
            raise click.UsageError("--exec needs a command", ctx)
        rest = super().parse_args(ctx, args[:position])
        if ctx.params.pop("exec_command", None):
            raise click.UsageError("write the command as separate words after --exec", ctx)
        ctx.params["command"] = command
        return rest


def run_command(command: Sequence[str], variables: Mapping[str, str]) -> int:
    try:
        process = subprocess.Popen(command, env={**os.environ, **variables})
    except OSError as error:
        raise CasError(f"cannot run {command[0]}: {error.strerror}") from None
    signal.signal(signal.SIGINT, lambda *_: None)  # The terminal sends it to the command too.
    for each in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(each, lambda number, _: process.send_signal(number))
    status = process.wait()
    return status if status >= 0 else 128 - status
