"""What loading a revision learned from outside, by which another process loads the same one.

A load calls `noted` with each answer that could differ next time, such as the commit of a branch.
When the load is replayed, the same call gives that answer back, and nobody is asked.
"""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from cas.errors import OfflineError

T = TypeVar("T")


class Notes:
    """The answers of one load. They are of built-in types, as a later release reads them."""

    def __init__(self, answers: dict[str, Any] | None = None) -> None:
        self.answers = answers or {}


@dataclass
class _Load:
    """A load that is under way. Tasks that it starts inherit this, and may outlive it."""

    notes: Notes | None
    is_replayed: bool


_NO_LOAD = _Load(None, False)
_load = ContextVar("load", default=_NO_LOAD)


@contextmanager
def noting(notes: Notes, *, is_replayed: bool = False) -> Iterator[Notes]:
    token = _load.set(load := _Load(notes, is_replayed))
    try:
        yield notes
    finally:
        load.notes, load.is_replayed = None, False
        _load.reset(token)


def current_notes() -> Notes:
    """Returns those of the load under way."""
    return _load.get().notes or Notes()


def is_replaying() -> bool:
    return _load.get().is_replayed


def replayed(key: str, what: object) -> Any:
    """Returns an answer of the load that is being replayed. `what` names it if there is none."""
    notes = _load.get().notes
    if notes is None or key not in notes.answers:
        raise OfflineError(str(what))
    return notes.answers[key]


def noted(key: str, answer: T) -> T:
    """Returns `answer`, or in a replay, the one that was given the first time."""
    load = _load.get()
    if load.notes is not None and load.is_replayed:
        answer = load.notes.answers.get(key, answer)
    elif load.notes is not None:
        load.notes.answers[key] = answer
    return answer


async def asked_once(key: str, what: object, ask: Callable[[], Awaitable[T]]) -> T:
    """As `noted`, for an answer that must not be asked for in a replay."""
    answer: T = replayed(key, what) if is_replaying() else noted(key, await ask())
    return answer


def repeat(earlier: Notes) -> None:
    """Says that the load under way has come to the same as an earlier one."""
    if (notes := _load.get().notes) is not None:
        notes.answers = dict(earlier.answers)
