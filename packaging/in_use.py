"""Imported as the package's Python starts. Its lock keeps an upgrade from removing this build."""

import fcntl
import os
import sys

try:  # noqa: SIM105  Importing contextlib would slow every start.
    fcntl.flock(os.open(sys.prefix, os.O_RDONLY), fcntl.LOCK_SH | fcntl.LOCK_NB)
except OSError:
    pass
