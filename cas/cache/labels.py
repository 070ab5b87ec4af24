"""What a pin is of, and whether it is known to be damaged."""

import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cas.cache.segment import Segment

FILE = "pin.json"
KEY = b"label:"  # A copy among the records, so that either can be lost.
DAMAGE_MARK = "damaged"


class Pin(NamedTuple):
    """A pin as it is listed."""

    id: str  # The same for the same path in the same source, whatever the revision.
    source: str
    path: str
    revision: str
    bytes: int
    folder: Path
    damaged: bool

    @property
    def complaint(self) -> str:
        what = f"{self.source} {self.path}".rstrip()
        return (
            f"the pin {self.id} of {what} is damaged; pin it again, "
            f"or remove it with 'fsmount cache prune --pin {self.id}'"
        )


def read_pin(pin: Segment) -> Pin:
    """One whose label is lost goes by its sequence number, so that it can still be removed."""
    stored, size = b"", 0
    with suppress(OSError):
        stored = (pin.path / FILE).read_bytes()
    with suppress(OSError):
        size = (pin.path / "data.mdb").stat().st_size
    text = pin.get(KEY) or stored
    damaged = pin.damaged or text != stored or (pin.path / DAMAGE_MARK).exists()
    try:
        label = json.loads(text)
        texts = {name: str(label[name]) for name in ("id", "source", "path", "revision")}
        return Pin(**texts, bytes=size, folder=pin.path, damaged=damaged)
    except (ValueError, LookupError, TypeError, RecursionError):
        return Pin(str(pin.sequence), "an unknown source", "", "?", size, pin.path, True)


def mark_damaged(folder: Path) -> None:
    with suppress(OSError):
        (folder / DAMAGE_MARK).touch(mode=0o600)
