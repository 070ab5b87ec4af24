"""Tells whoever is being served what has been fetched for it, however deep that happens.

A task inherits the demand of the one that starts it. So a transfer that several readers share is
counted once, for the first of them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Demand:
    """One call that may need content. This class forgets the bytes; a subclass keeps them."""

    has_waited = False  # For an origin.
    is_guess = False  # Whether what it waited for was under way already, as a guess.
    has_failed = False

    def add_bytes(self, count: int) -> None:
        """Takes note of content that has arrived, which may be after the call has ended."""


NOBODY = Demand()
current_demand: ContextVar[Demand] = ContextVar("demand", default=NOBODY)


@contextmanager
def waiting() -> Iterator[Demand]:
    """Yields the demand that waits for the block. Only the caller counts what the block fetches."""
    demand, token = current_demand.get(), current_demand.set(NOBODY)
    demand.has_waited = True
    try:
        yield demand
    finally:
        current_demand.reset(token)
