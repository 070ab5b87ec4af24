"""Reads a server's tokens and TLS files again on SIGHUP."""

import logging
from collections.abc import AsyncIterator, Callable

from cas.errors import CasError
from cas.server.exposure import Exposure
from cas.util.threads import run_blocking

log = logging.getLogger(__name__)


async def reload_on(
    signals: AsyncIterator[int], exposure: Exposure, reload_tls: Callable[[], None]
) -> None:
    """Each is read by itself, so that a bad certificate does not hold up revoking a token."""
    steps = {"tokens": exposure.tokens.reload} if exposure.tokens else {}
    steps |= {"TLS files": reload_tls} if exposure.certificate else {}
    async for _ in signals:
        if not steps:
            log.info("there are no tokens or TLS files to read again")
        for what, step in steps.items():
            try:
                await run_blocking(step, abandon=True)
                log.info("read the %s again", what)
            except CasError as error:
                log.error("keeping the earlier %s: %s", what, error)
