"""A small ext4 of a test's own, which can be filled, and whose power can be cut."""

import errno
import os
import shutil
import signal
import subprocess
from itertools import count
from pathlib import Path

from tests.support.environment import require, wait_until
from tests.support.product import mounts_below

_BLOCK_BYTES = 4096


class Disk:
    """Mounts a fresh ext4 of `size` bytes at `path`. Its image is kept beside that."""

    def __init__(self, path, size=64 << 20):
        self.path = Path(path)
        self._size = size
        self._image = self.path.with_name(f"{self.path.name}.img")
        self._filler = self.path / "filler"

    def __truediv__(self, name):
        return self.path / name

    def __enter__(self):
        can_mount = os.geteuid() == 0 and os.path.exists("/dev/loop-control")
        require(can_mount and shutil.which("mkfs.ext4"), "root, a loop device or mkfs.ext4")
        self.path.mkdir(parents=True, exist_ok=True)
        with self._image.open("wb") as image:
            image.truncate(self._size)
        layout = ("-b", _BLOCK_BYTES, "-I", 256, "-i", 2 * _BLOCK_BYTES, "-m", 0)
        _run("mkfs.ext4", "-q", *layout, "-E", "lazy_itable_init=0", self._image)
        self._mount()
        return self

    def __exit__(self, *_):
        _run("umount", "--lazy", self.path)
        self._image.unlink()

    def cut_power(self, *mounts):
        """Drops all that was not synced, and kills the daemons of `mounts`, which use the disk.

        The mounts are detached. Whatever else has a file open goes on using the earlier disk.
        """
        copy = self._image.with_suffix(".copy")
        wait_until(lambda: self._copy_if_idle(copy), "the disk to be idle")
        for mounted in mounts:
            mounted.send(signal.SIGKILL)
            while str(mounted.path) in mounts_below(mounted.path.parent):
                subprocess.run(["umount", "-cl", mounted.path], capture_output=True)
        _run("umount", "--lazy", self.path)
        copy.replace(self._image)
        self._mount()

    def fill(self):
        """Takes every free block, until `make_room` is called."""
        self._filler.mkdir(exist_ok=True)
        for number in count(len(os.listdir(self._filler))):
            _run("sync", "--file-system", self.path)  # Which frees the blocks of removed files.
            if not _take_space(self._filler / str(number)):
                return

    def make_room(self):
        shutil.rmtree(self._filler)
        _run("sync", "--file-system", self.path)

    def _mount(self):
        # Otherwise the journal is committed every five seconds, which would hide a missing sync.
        _run("mount", "-o", "loop,commit=600,noauto_da_alloc", self._image, self.path)

    def _copy_if_idle(self, copy):
        """A copy that was made during a write would show a state that the disk never had."""
        device = self.path.stat().st_dev
        counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
        before = counters.read_text().split()[4:9]
        _run("cp", "--sparse=always", self._image, copy)
        return before[-1] == "0" and counters.read_text().split()[4:9] == before


def _take_space(path):
    """Gives a new file as many blocks as are to be had, and returns its size."""
    size, step = 0, 1 << 24
    try:
        with path.open("wb") as file:
            while step >= _BLOCK_BYTES:
                try:
                    os.posix_fallocate(file.fileno(), size, step)
                    size += step
                except OSError:
                    step //= 2
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
    return size


def _run(*words):
    subprocess.run(list(map(str, words)), check=True)
