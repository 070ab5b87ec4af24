"""The blocks that an unfinished upload has stored, so that the next run need not send them."""

import logging
import os
import time
from contextlib import suppress
from pathlib import Path

from cas.clients.arvados.locator import expiry, format_locator, parse_locator
from cas.digest import Digest
from cas.errors import InputError
from cas.util.private import private_directory

log = logging.getLogger(__name__)

_HEADER = b"fsmount keep put 1\n"
_LEAST_SECONDS_LEFT = 86400  # A signature has to last until the collection is created.


class Journal:
    """The methods block on the disk. Losing a journal costs only time, so none of them fails."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._is_writable = True
        self.hints: dict[Digest, str] = {}
        try:
            text = path.read_bytes()
        except OSError:
            return
        if not text.startswith(_HEADER):
            log.warning("%s is from another version of fsmount; sending every block", path)
            self.remove()
            return
        for line in text.split(b"\n")[1:-1]:  # The last is empty, or was cut short.
            with suppress(InputError):
                block, hints = parse_locator(line)
                if expiry(hints) > time.time() + _LEAST_SECONDS_LEFT:
                    self.hints[block] = hints

    def add(self, block: Digest, hints: str) -> None:
        try:
            private_directory(self._path.parent)
            with open(self._path, "ab", opener=lambda p, flags: os.open(p, flags, 0o600)) as file:
                header = b"" if file.tell() else _HEADER
                file.write(header + format_locator(block, hints).encode() + b"\n")
        except OSError as error:
            if self._is_writable:
                log.warning("this upload cannot be resumed: %s: %s", self._path, error.strerror)
            self._is_writable = False

    def remove(self) -> None:
        with suppress(OSError):
            self._path.unlink()
