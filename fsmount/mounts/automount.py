"""An automount mounts again only once the last mount is gone, so a dead one must be cleared."""

import os
import subprocess
import sys
from pathlib import Path

from fsmount.mounts.table import mount_table

# A shell, as it costs next to nothing while it waits. Its arguments come through the environment,
# so that killing by name spares it.
_WATCH = 'read -r _; exec "$PYTHON" -P -m "$MODULE" unmount --if-dead -- "$MOUNT_POINT"'


def is_automounted(path: Path) -> bool:
    """Whether autofs manages a path, which must be without symlinks."""
    return any(at == path and kind == b"autofs" for at, _, kind, *_ in mount_table())


def clear_when_dead(mount_point: Path) -> None:
    """Leaves a process that waits until we, and the daemon that we fork, have ended."""
    reading, _held_for_life = os.pipe()
    words = {"PYTHON": sys.executable, "MODULE": "fsmount", "MOUNT_POINT": mount_point.absolute()}
    subprocess.Popen(
        ["/bin/sh", "-c", _WATCH],
        env=os.environ | {name: str(word) for name, word in words.items()},
        stdin=reading,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        cwd="/",
        start_new_session=True,
    )
    os.close(reading)
