"""Failures of the writable layer's own."""

import os

from cas.errors import CasError, CorruptError, InputError, NotFoundError


class LostError(CasError):
    """No revision that can be opened has what an entry was moved from."""

    def __init__(self, cause: object = "mount the earlier revision") -> None:
        super().__init__(f"it was moved from a path that the tree no longer has; {cause}")


# The source has answered, and has nothing usable there. An outage or a refused login may pass.
DAMAGE = (LostError, NotFoundError, CorruptError, InputError)


class RefreshedError(Exception):
    """The tree was replaced while a change waited for it. The change has to start again."""


def failure(number: int) -> OSError:
    return OSError(number, os.strerror(number))
