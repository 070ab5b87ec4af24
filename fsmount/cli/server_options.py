"""The options that both servers share."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import click

from cas.errors import InputError
from cas.server.exposure import OPT_OUT, Exposure, Tokens
from cas.util.listen import Listen
from fsmount.cli.options import PATH, Parsed

T = TypeVar("T")


def server_options(default_port: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Hands them to the command as `exposure` and `store`."""
    options = (
        click.option(
            "--listen",
            type=Parsed("host:port", Listen.parse),
            default=f"127.0.0.1:{default_port}",
            show_default=True,
        ),
        click.option("--store", type=PATH, required=True, help="The directory for its data."),
        click.option("--tls-cert", type=PATH, help="The server's certificate chain, in PEM."),
        click.option("--tls-key", type=PATH, help="The key of --tls-cert."),
        click.option("--tls-client-ca", type=PATH, help="Admit only clients that it has signed."),
        click.option("--tokens", type=PATH, help="A file of lines: TOKEN [fetch,push]."),
        click.option(OPT_OUT, "opt_out", is_flag=True, help="Listen anywhere without protection."),
    )

    def decorate(command: Callable[..., T]) -> Callable[..., T]:
        @wraps(command)
        def gathered(**given: Any) -> T:
            path = given.pop("tokens")
            tokens = Tokens.load(path) if path else None
            taken = [given.pop(name) for name in ("listen", "tls_cert", "tls_key", "tls_client_ca")]
            try:
                listen, certificate, key, authority = taken
                exposure = Exposure(
                    listen, certificate, key, authority, tokens, given.pop("opt_out")
                )
            except InputError as error:
                raise click.UsageError(str(error)) from None
            return command(exposure=exposure, **given)

        for option in reversed(options):
            gathered = option(gathered)
        return gathered

    return decorate
