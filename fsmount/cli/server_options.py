"""The options that both servers share."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

import click

from cas.server.exposure import OPT_OUT, Exposure, Tokens
from cas.util.listen import Listen
from fsmount.cli.options import HOST_PORT, PATH, as_wrong_usage, with_options
from fsmount.notice import stop_notice

T = TypeVar("T")


def server_options(port: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Hands them to the command as `exposure` and `store`. `port` is the default."""
    options = (
        click.option("--listen", type=HOST_PORT, default=f"127.0.0.1:{port}", show_default=True),
        click.option("--store", type=PATH, required=True, help="The directory for its data."),
        click.option("--tls-cert", type=PATH, help="The server's certificate chain, in PEM."),
        click.option("--tls-key", type=PATH, help="The key of --tls-cert."),
        click.option("--tls-client-ca", type=PATH, help="Admit only clients that it has signed."),
        click.option(
            "--tokens", type=PATH, help="A file of lines: TOKEN [fetch,push] [label=NAME]."
        ),
        click.option(OPT_OUT, "opt_out", is_flag=True, help="Listen anywhere without protection."),
    )

    def decorate(command: Callable[..., T]) -> Callable[..., T]:
        @with_options(options)
        @wraps(command)
        def gathered(listen: Listen, tokens: Path | None, opt_out: bool, **given: Any) -> T:
            admitted = Tokens.load(tokens) if tokens else None
            certificate, key, authority = map(given.pop, ("tls_cert", "tls_key", "tls_client_ca"))
            with as_wrong_usage():
                exposure = Exposure(listen, certificate, key, authority, admitted, opt_out)
            return command(exposure=exposure, **given)

        return gathered

    return decorate


def announce(address: str) -> None:
    """Unbuffered, as the output may be a file on a full disk, which must not end the server."""
    stop_notice()
    with suppress(OSError):
        os.write(1, f"listening on {address}\n".encode())
