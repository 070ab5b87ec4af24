"""Kills the conversion of the clone in a home before each of its changes to the disk in turn.

Each time, the next conversion must leave what an undisturbed one does. Prints how many there were.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from itertools import count
from pathlib import Path

import trio

from fsmount.clone.placement import put_in_place
from fsmount.clone.state import State
from fsmount.clone.upgrade import upgrade
from fsmount.edits.data_dir import DataDir
from fsmount.edits.upper import Upper

_CHANGES = {"os.chmod", "os.mkdir", "os.remove", "os.rename", "os.rmdir", "os.symlink", "os.utime"}


def convert(home, killed_at=None):
    """Returns whether it came to its end."""
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL)
        return status == 0
    changes = count()

    def note(event, arguments):
        is_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if (is_write or event in _CHANGES) and next(changes) == killed_at:
            os.kill(os.getpid(), signal.SIGKILL)

    [folder] = home.glob(".local/share/fsmount/clones/*")
    data, state = DataDir(folder, Upper(folder)), State.load(folder / "clone")
    os.fsync = lambda _: None  # Only a power cut would tell.
    sys.addaudithook(note)
    trio.run(upgrade, data, state, home / "work")
    put_in_place(data, state.repository)
    os._exit(0)


def content_of(home):
    def content(path):
        return os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()

    paths = (Path(at, name) for at, folders, names in os.walk(home) for name in folders + names)
    return {
        path: (path.lstat().st_mode, content(path)) for path in paths if path.suffix != ".draft"
    }


def copy(source, target):
    shutil.rmtree(target)
    subprocess.run(["cp", "-a", source, target], check=True)


def main(home):
    with tempfile.TemporaryDirectory() as released:
        copy(home, released)
        assert convert(home)
        expected = content_of(home)
        for point in count():
            copy(released, home)
            if convert(home, point):
                print(point)
                return
            assert convert(home)
            found = content_of(home)
            differing = [p for p in found | expected if found.get(p) != expected.get(p)]
            assert not differing, (point, differing)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
