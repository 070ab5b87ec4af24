"""Log output: to the terminal, or to a bounded file once the daemon is in the background."""

import logging
import os
import re
import sys
from pathlib import Path

import platformdirs

from cas.util.private import private_directory
from cas.util.text import printable, redacted

_MAX_LOG_BYTES = 4 << 20


class _SafeFormatter(logging.Formatter):
    """Keeps file names and servers' words from forging log lines or driving a terminal."""

    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        return printable(redacted(super().formatMessage(record)))


def _log_to(handler: logging.Handler, layout: str) -> None:
    handler.setFormatter(_SafeFormatter(layout))
    logging.basicConfig(handlers=[handler], level=logging.INFO, force=True)
    logging.getLogger("urllib3").setLevel(logging.ERROR)  # Its warnings show signed URLs.
    for name in ("tuf", "securesystemslib"):  # They tell of each key that did not sign.
        logging.getLogger(name).setLevel(logging.WARNING)


def log_to_terminal() -> None:
    _log_to(logging.StreamHandler(sys.stderr), "fsmount: %(message)s")


def log_path(mount_point: Path) -> Path:
    """Returns the log file of a mount point."""
    name = re.sub(rb"[^\w.-]", b"_", os.fsencode(mount_point).strip(b"/").replace(b"/", b"-"))
    return platformdirs.user_state_path("fsmount") / f"{name[-200:].decode()}.log"


def open_log(path: Path) -> logging.Handler:
    from logging.handlers import RotatingFileHandler

    private_directory(path.parent)
    return RotatingFileHandler(path, maxBytes=_MAX_LOG_BYTES, backupCount=1)


def log_to_file(handler: logging.Handler) -> None:
    _log_to(handler, "%(asctime)s %(levelname)s %(message)s")


def log_file() -> str | None:
    """Returns the file that the log goes to, if it does."""
    files = (each for each in logging.getLogger().handlers if isinstance(each, logging.FileHandler))
    return next((each.baseFilename for each in files), None)
