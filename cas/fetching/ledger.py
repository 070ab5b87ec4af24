"""What the moving directories of a mount show, for the next process that serves that mount."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

from cas.fetching.notes import Notes

T = TypeVar("T")


class Shown(NamedTuple):
    """A moving directory at one moment. Its deadlines are by `time.monotonic`."""

    place: bytes  # Its own identity.
    content: bytes  # That of the directory which it stands for.
    notes: Notes
    changed_ns: int
    fresh_until: float
    held_until: float  # No lease that it gave lasts longer.


class Ledger:
    """Holds what an earlier process showed until it is taken up, and what this one shows."""

    def __init__(self) -> None:
        self.is_inherited = False
        self.is_resuming = False  # While it is, no directory counts as stale.
        self.outlives_us = False  # Whether another process would carry on if this one ended now.
        self.inherited: dict[bytes, Shown] = {}  # By place.
        self.constants: dict[str, Any] = {}
        self.descriptors: dict[str, int] = {}  # Of what could not be opened again, by name.
        # It is given each new entry, and the one before it.
        self.on_change: Callable[[Shown, Shown | None], None] = lambda *_: None
        # The `Follower` of every inherited directory, about which the kernel may know anything.
        self.follower: Any = None
        self._shown: WeakKeyDictionary[object, Shown] = WeakKeyDictionary()

    def constant(self, key: str, value: T) -> T:
        """Returns the value that the first process had. It must be of built-in types."""
        first: T = self.constants.setdefault(key, value)
        return first

    def claim(self, owner: object, place: bytes) -> Shown | None:
        """Returns what was inherited for a place. That then lasts as long as its `owner`."""
        if shown := self.inherited.get(place):
            self._shown[owner] = shown
        return shown

    def put(self, owner: object, shown: Shown) -> None:
        before, self._shown[owner] = self._shown.get(owner), shown
        if shown.place in self.inherited:
            self.inherited[shown.place] = shown
        self.on_change(shown, before)

    def entries(self) -> list[Shown]:
        return list((self.inherited | {each.place: each for each in self._shown.values()}).values())
