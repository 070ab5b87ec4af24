"""Runs the installed command in a home of its own, and leaves no mount or daemon behind."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from tests.support.environment import FSMOUNT, is_running, require, wait_until


def mounts_below(directory):
    lines = Path("/proc/self/mounts").read_bytes().splitlines()
    paths = (line.split()[1].decode("unicode_escape").encode("latin-1") for line in lines)
    return [os.fsdecode(path) for path in paths if path.startswith(os.fsencode(directory) + b"/")]


class Mounted:
    def __init__(self, product, path):
        self._product = product
        self.path = path
        self.follow()

    def __truediv__(self, name):
        return self.path / os.fsdecode(name)

    def status(self):
        return json.loads(self._product.run("status", "--json", self.path).stdout)

    def trace(self, below=""):
        lines = self._product.run("trace", "--json", self.path / below).stdout.splitlines()
        return [json.loads(line) for line in lines]

    def log(self):
        return Path(self._log).read_text()

    def unmount(self):
        self._product.run("unmount", self.path)

    def send(self, number):
        """Signal the daemon, and wait for it to end. SIGKILL ends the mount's keeper too."""
        if number == signal.SIGKILL and self.keeper and is_running(self.keeper):
            os.kill(self.pid, signal.SIGSTOP)  # Or it would start another.
            os.kill(self.keeper, number)
        os.kill(self.pid, number)
        wait_until(lambda: not is_running(self.pid), "the daemon to end")

    def kill_daemon(self):
        """Kills the daemon alone, and does not wait for the next."""
        os.kill(self.pid, signal.SIGKILL)
        wait_until(lambda: not is_running(self.pid), "the daemon to end")

    def crash(self):
        self.kill_daemon()
        return self.follow()

    def restart(self):
        said = self._product.run("restart", self.path).stderr.decode()
        self.follow()
        return said

    def follow(self):
        """Finds the daemon that serves the mount now, and returns its status."""
        status = self.status()
        self.pid, self.keeper, self._log = status["pid"], status.get("keeper_pid"), status["log"]
        return status


class Product:
    def __init__(self, home, program=FSMOUNT):
        self.home = Path(home)
        self.home.mkdir(exist_ok=True)
        self.program = program
        self.cache = self.home / ".cache/fsmount"
        # Not below `home`, whose path may be too long for a socket.
        self._runtime = tempfile.mkdtemp(prefix="fsmount-test-")
        self.environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(self.home),
            "XDG_RUNTIME_DIR": self._runtime,
            "LC_ALL": "C.UTF-8",
        }
        self._numbers = count()
        self._mounted = []

    def run(self, *arguments, check=True, env=None, cwd=None, timeout=150):
        done = subprocess.run(
            [self.program, *map(_word, arguments)],
            env=self.environment | (env or {}),
            cwd=cwd or self.home,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=timeout,
        )
        assert not check or done.returncode == 0, done.stderr.decode()
        return done

    def popen(self, *arguments, **options):
        command = [self.program, *map(_word, arguments)]
        return subprocess.Popen(command, env=self.environment, cwd=self.home, **options)

    def fails(self, *arguments, status=1, **options):
        """The one line that a failing command prints."""
        done = self.run(*arguments, check=False, **options)
        said = done.stderr.decode()
        assert (done.returncode, said.count("\n"), said[:9]) == (status, 1, "fsmount: "), said
        return said

    def new_mount_point(self):
        path = self.home / f"mount{next(self._numbers)}"
        path.mkdir()
        return path

    def mount(self, *arguments, at=None, **options):
        require(os.access("/dev/fuse", os.R_OK | os.W_OK), "FUSE")
        path = at or self.new_mount_point()
        self.run("mount", *arguments, path, **options)
        return self.adopt(Mounted(self, path))

    def adopt(self, mounted):
        self._mounted.append(mounted)
        return mounted

    def mount_fails(self, *arguments, **options):
        path = self.new_mount_point()
        said = self.fails("mount", *arguments, path, **options)
        assert not os.path.ismount(path)
        return said

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for mounted in self._mounted:
            if is_running(mounted.pid):
                with suppress(ProcessLookupError):
                    try:
                        mounted.send(signal.SIGTERM)
                    except TimeoutError:
                        mounted.send(signal.SIGKILL)
        for path in mounts_below(self.home):
            subprocess.run(["fusermount3", "-uz", path], check=False)
        shutil.rmtree(self._runtime)


def _word(argument):
    return argument if isinstance(argument, bytes) else str(argument)


def replayed(mounted):
    """Waits until all of the mount's profile is there, and returns what `status` says of it."""
    wait_until(lambda: mounted.status()["profile"]["state"] != "fetching", "the profile")
    profile = mounted.status()["profile"]
    assert profile["state"] == "fetched", mounted.log()
    return profile


def assert_unreadable(path):
    with pytest.raises(OSError, match="Input/output error"):
        os.listdir(path) if path.is_dir() else path.read_bytes()
