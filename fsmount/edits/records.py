"""The JSON files of a `--writable` directory. Damage to one keeps nobody from their files."""

import json
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from cas.errors import CasError
from cas.util.documents import Fields, read_json
from cas.util.durable import write_whole

log = logging.getLogger(__name__)

T = TypeVar("T")

_MOST_BYTES = 256 << 20


def read_record(path: Path, newest: int, parse: Callable[[Fields], T], loss: str) -> T | None:
    """Returns None if it is damaged, with a warning that ends in `loss`. Refuses a newer format."""
    try:
        document = read_json(path, _MOST_BYTES)
        if (document.optional("version", int) or 0) <= newest:
            return parse(document)
    except CasError as error:
        if path.exists() and not os.access(path, os.R_OK):  # It is another user's.
            raise
        log.warning("%s; it is set aside as damaged, and %s", error, loss)
        with suppress(OSError):  # It also stays, as a full disk may have no room for a new one.
            (copy := Path(f"{path}.damaged")).unlink(missing_ok=True)
            os.link(path, copy)
        return None
    document.check_format("version", newest)
    return None


def write_record(path: Path, version: int, fields: dict[str, Any]) -> None:
    text = json.dumps({"version": version, **fields}, indent=1)
    write_whole(path, f"{text}\n".encode(), 0o600)
