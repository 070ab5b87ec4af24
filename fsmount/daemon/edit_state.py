"""DIR/state.json: what the edits were made over, and whose marks they have."""

import json
import os
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from cas.util.documents import read_json
from cas.util.durable import write_whole
from cas.util.threads import run_blocking
from fsmount.config.lock import checked_entries

FORMAT = 1
KERNEL, DAEMON, MIXED = "kernel", "daemon", "mixed"

_NAME = "state.json"
_MOST_BYTES = 256 << 20


@dataclass
class State:
    """Paths are like /a/b."""

    overlay: str = MIXED
    sources: dict[str, dict[str, Any]] = field(default_factory=dict)  # As in a lock file.
    beneath: dict[str, str] = field(default_factory=dict)  # Fingerprints of what edits cover.
    is_whole: bool = False  # Whether no edit can have been made since `beneath` was.
    # The edits whose paths changed upstream, each with its change time when that was found.
    overtaken: dict[str, int] = field(default_factory=dict)

    async def write(self, folder: Path) -> None:
        text = json.dumps({"version": FORMAT, **vars(self)}, indent=1)
        await run_blocking(partial(write_whole, folder / _NAME, f"{text}\n".encode(), 0o600))


def read_state(folder: Path) -> State | None:
    """None for a new directory, and for one from release 0.1.0."""
    if not os.path.lexists(folder / _NAME):
        return None
    document = read_json(folder / _NAME, _MOST_BYTES)
    document.check_format("version", FORMAT)
    beneath, overtaken = document.child("beneath"), document.child("overtaken")
    return State(
        document.required("overlay", str),
        checked_entries(document.child("sources")),
        {path: beneath.required(path, str) for path in beneath.values},
        bool(document.optional("is_whole", bool)),
        {path: overtaken.required(path, int) for path in overtaken.values},
    )
