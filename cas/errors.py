"""Failures that a user can act on. The class decides whether a retry can help."""

import os
from collections.abc import Iterator
from contextlib import contextmanager


class CasError(Exception):
    """A failure whose message is fit to show as it is: one line, without secrets."""


class InputError(CasError):
    """A source, setting, manifest or directory is malformed or past a limit."""


class PageError(InputError):
    """A web page came where something else was wanted."""


class NotFoundError(CasError):
    """The origin does not have what was asked for."""


class DeniedError(CasError):
    """The origin refused our credentials."""


class UnsupportedError(CasError):
    """The origin does not implement the request."""


class CorruptError(CasError):
    """The bytes received do not match their digest."""


class UnavailableError(CasError):
    """A failure that may pass. `retry_after` is the pause, in seconds, that the origin asks for."""

    def __init__(self, message: str, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class DiskError(CasError):
    """Our own disk failed, and not the origin."""


class TimedOutError(CasError):
    """Retries have used up their time."""


class OfflineError(CasError):
    """Something is not cached, and the network may not be used."""

    def __init__(self, what: str) -> None:
        super().__init__(f"{what} is not in the cache; read it once without --offline")


def explained(error: BaseException) -> CasError | None:
    """None if it is our own fault, and so deserves a traceback."""
    if isinstance(error, MemoryError):
        return CasError("out of memory")
    if isinstance(error, OSError) and error.strerror:
        is_named = isinstance(error.filename, str | bytes | os.PathLike)
        return CasError((f"{os.fsdecode(error.filename)}: " if is_named else "") + error.strerror)
    return error if isinstance(error, CasError) else None


def leaves(error: BaseException) -> list[BaseException]:
    """The exceptions inside however many groups trio's nurseries wrapped around them."""
    if isinstance(error, BaseExceptionGroup):
        return [leaf for inner in error.exceptions for leaf in leaves(inner)]
    return [error]


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """Starts the message of any failure in the block with `subject`."""
    try:
        yield
    except CasError as error:
        error.args = (f"{subject}: {error}",)
        raise
