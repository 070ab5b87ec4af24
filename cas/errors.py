"""Failures that a user can act on. The class decides whether a retry can help."""

import errno
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Self


class CasError(Exception):
    """A failure whose message is fit to show as it is: one line, without secrets."""

    def __copy__(self) -> Self:
        """Not through `__init__`, which may build on a message that is finished already."""
        copied = type(self).__new__(type(self), *self.args)
        copied.__dict__.update(self.__dict__)
        return copied


class InputError(CasError):
    """A source, setting, manifest or directory is malformed or past a limit."""


class PageError(InputError):
    """A web page came where something else was wanted."""


class NotFoundError(CasError):
    """The origin does not have what was asked for."""


class NoSuchRefError(NotFoundError):
    """The repository has no such branch, tag or commit."""


class NoRepositoryError(NotFoundError):
    """The address answers, but not as a repository."""


class NoForgeError(CasError):
    """A URL looks like a page of a repository, but none answers. `denial` is any refusal met."""

    denial: "DeniedError | None" = None


class AddressError(CasError):
    """An address has never worked, in a way that waiting will not cure: an unknown host, say."""


class UntrustedError(CasError):
    """No authority that we trust vouches for the server's certificate."""


class DeniedError(CasError):
    """The origin refused our credentials."""


class ProxyRefusalError(CasError):
    """A proxy refused our login or the destination. To ask again could lock the account."""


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


class DiskFullError(DiskError):
    """Our own disk, or the quota on it, has no room."""


class TimedOutError(CasError):
    """Retries have used up their time."""


class OfflineError(CasError):
    """Something is not cached, and the network may not be used."""

    def __init__(self, what: str) -> None:
        super().__init__(f"{what} is not in the cache; read it once without --offline")


# The origin could not be asked, which is not the same as its saying no.
OUTAGES = (UnavailableError, TimedOutError, AddressError)
_MOST_TELLING = (DeniedError, *OUTAGES, CorruptError)


def is_disk_full(error: BaseException) -> bool:
    is_refused = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
    return is_refused or isinstance(error, DiskFullError)


def combined(failures: Collection[CasError]) -> CasError:
    """One failure for several alternatives: every cause, in the class that is most telling."""
    ranked: list[CasError] = [f for kind in _MOST_TELLING for f in failures if isinstance(f, kind)]
    ranked += sorted(failures, key=lambda each: isinstance(each, NotFoundError))
    ranked[0].args = ("; ".join(dict.fromkeys(map(str, failures))),)
    return ranked[0]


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
def ungrouped() -> Iterator[None]:
    """Around a nursery: raises its first failure as it is, for callers that catch by class."""
    try:
        yield
    except BaseExceptionGroup as group:
        failures, _ = group.split(Exception)
        if failures is None or group.subgroup((KeyboardInterrupt, SystemExit)):
            raise
        # A cancellation that came at the same moment is raised again at the next checkpoint.
        raise leaves(failures)[0] from None


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """Starts the message of any failure in the block with `subject`."""
    try:
        yield
    except CasError as error:
        error.args = (f"{subject}: {error}",)
        raise
