"""Writers that each have a daemon, kill it at any moment, and check that nothing was lost."""

import errno
import hashlib
import os
import random
import re
import signal
import subprocess
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import grpc

from tests.soak.world import CACHE_BYTES
from tests.support.environment import is_running, wait_until
from tests.support.git import ENVIRONMENT
from tests.support.output_service import ABSENT, UNTOLD, Build, Service
from tests.support.product import Mounted
from tests.support.served import digest_of

_OF_AN_OUTAGE = (errno.EIO, errno.ENOTCONN, errno.ECONNABORTED)
_PAGE = 4096


def content_of(path):
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None


class Writer:
    """`files` is what the mount must show. A path that has been removed has None."""

    def __init__(self, world, seed, name):
        self.world = world
        self.generator = random.Random(f"{name} {seed}")
        self.point = world.product.home / name
        self.point.mkdir()
        self.files = {}
        self.counts = Counter()
        self.work = f"changes in {name}"
        self.mounted = None

    def command(self):
        """Of fsmount, to mount it."""
        raise NotImplementedError

    def step(self):
        raise NotImplementedError

    def place(self, path):
        return self.point / path

    def work_until(self, deadline):
        """It goes on past the deadline if it has got nothing done, as on a busy machine."""

        def goes_on():
            return time.time() < deadline or not self.counts[self.work]

        while goes_on():
            self.mount()
            killer = threading.Timer(self.generator.uniform(2, 20), self._kill, [self.mounted])
            killer.start()
            while goes_on() and killer.is_alive():
                self.step()
            killer.cancel()
            killer.join()
        return Counter()

    def _kill(self, mounted):
        mounted.send(signal.SIGKILL)
        self.counts[f"kill {self.point.name}"] += 1

    def mount(self):
        def is_mounted():
            if not (self.mounted and is_running(self.mounted.pid)):
                options = "--timeout", 2, "--cache-size", CACHE_BYTES
                if self.world.product.run(*self.command(), *options, check=False).returncode:
                    return False
                self.mounted = self.world.product.adopt(Mounted(self.world.product, self.point))
            return True

        wait_until(is_mounted, f"{self.point.name} to mount", 60)

    def patiently(self, action):
        """Its result, once the servers and the daemon let it have one."""
        deadline = time.time() + 100
        while True:
            try:
                return action()
            except OSError as error:
                if error.errno not in _OF_AN_OUTAGE or time.time() > deadline:
                    raise
                time.sleep(0.05)
                with suppress(AssertionError):  # It was killed as it told its status.
                    self.mount()

    def expect(self, *outcomes):
        """The paths of each outcome are the same, and one of them must be what the mount shows."""
        found = self.patiently(lambda: {path: content_of(self.place(path)) for path in outcomes[0]})
        if found not in outcomes:
            self.counts.update(["wrong", f"wrong in {self.point.name}: {', '.join(found)}"])
        self.files |= found

    def change(self, action, after):
        """A call that failed may have been done, but not half of it."""
        before = {path: self.files.get(path) for path in after}
        try:
            action()
        except OSError as error:
            if error.errno not in _OF_AN_OUTAGE:
                raise
            self.expect(after, before)
        else:
            self.files |= after
            self.counts[f"changes in {self.point.name}"] += 1

    def compare_all(self):
        self.mount()
        for path, content in list(self.files.items()):
            self.expect({path: content})
        assert "internal error" not in self.mounted.log(), self.mounted.log()[-3000:]
        return self.counts


class Editor(Writer):
    """Edits a tree through the daemon's overlay."""

    def __init__(self, world, seed, name="edits", source="casd"):
        super().__init__(world, seed, name)
        top = world.originals / source
        self.files = {str(each.relative_to(top)): each.read_bytes() for each in top.glob("*/*")}
        self.paths = sorted(self.files)

    def command(self):
        source = "urn:casd", self.point, "--remote", self.world.casd.remote
        return "mount", *source, "--writable", "edited", "--overlay", "daemon"

    def step(self):
        generator = self.generator
        path, other = generator.sample(self.paths, 2)
        place, old, data = self.place(path), self.files[path], generator.randbytes(100)
        kind = generator.choice(["write", "truncate", "rename", "remove", *["read"] * 8])
        if old is None:
            self.change(lambda: _create(place), {path: b""})
        elif kind == "write":
            at = generator.randint(0, len(old)) // _PAGE * _PAGE  # Two pages would be two calls.
            new = old[:at] + data + old[at + len(data) :]
            self.change(lambda: _write_at(place, data, at), {path: new})
        elif kind == "truncate":
            size = generator.randint(0, len(old))
            self.change(lambda: os.truncate(place, size), {path: old[:size]})
        elif kind == "rename":
            self.change(lambda: place.rename(self.place(other)), {path: None, other: old})
        elif kind == "remove":
            self.change(place.unlink, {path: None})
        else:
            self.expect({path: old})
        time.sleep(0.02)  # So that untouched files last for most of the run.


class Committer(Editor):
    """Edits and commits in a clone, whose `git status` must name just what differs from HEAD."""

    def __init__(self, world, seed):
        super().__init__(world, seed, "clone", "git")

    def command(self):
        return "clone", f"{self.world.git.url}/repository.git", self.point

    def step(self):
        for _ in range(10):
            super().step()
        self.compare_status()
        with suppress(OSError):
            self._git("add", "--all")
            self._git("commit", "--message=Edits")
            self.counts["commits"] += 1

    def compare_all(self):
        self.mount()
        self.compare_status()
        return super().compare_all()

    def compare_status(self):
        lines = self.patiently(lambda: self._git("ls-tree", "-r", "HEAD"))
        committed = {line.split()[3]: line.split()[2] for line in lines}
        differing = {p for p, data in self.files.items() if _blob_id(data) != committed.get(p)}
        status, unreadable = self.patiently(self._status)
        # What is only staged, as a commit was cut short, may have been edited back.
        named = {line[3:] for line in status}
        unstaged = {line[3:] for line in status if line[0] in " ?"}
        staged = {line[3:] for line in status if line[0] not in " ?"}
        if wrong := (differing - named) | (unstaged - staged - differing - unreadable):
            self.counts.update(["wrong", f"wrong in git status: {', '.join(wrong)}"])

    def _status(self):
        """Its lines, and the paths that gave it an error, which it may show as modified."""
        before = len(self.mounted.log())
        lines = self._git("status", "-s", "-uall", "--no-renames")
        return lines, set(re.findall(r"ERROR cannot \w+ /(\S+): ", self.mounted.log()[before:]))

    def _git(self, *arguments):
        environment = self.world.product.environment | ENVIRONMENT
        command = ["git", "-C", self.point, *arguments]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if done.returncode == -signal.SIGBUS:  # A file that it had mapped could not be read.
            for lock in self.world.product.home.glob(".local/**/index.lock"):
                lock.unlink()
            self.counts["crashes of git"] += 1
        if done.returncode or done.stderr:
            raise OSError(errno.EIO, done.stderr)
        # git takes a failed listing for a short one. No cache answers this, if the daemon has died.
        os.statvfs(self.point)
        return done.stdout.splitlines()


class Builder(Editor):
    """Stages outputs as Bazel does and edits them, and is never told a digest that is stale."""

    def __init__(self, world, seed):
        super().__init__(world, seed, "outputs")
        self.work = "builds"
        self._cached = list(self.files.values())
        self.files = dict.fromkeys(self.paths[:100])
        self.paths = list(self.files)
        self._service = Service(Path(world.product.environment["XDG_RUNTIME_DIR"], "outputs"))

    def command(self):
        source = "outputs:", self.point, "--remote", self.world.casd.remote
        return "mount", *source, "--output-service", f"unix:{self._service.socket}"

    def place(self, path):
        return self.point / "tree" / path

    def step(self):
        build = self.patiently(lambda: _calling(Build, self._service, self.point))
        for path in self.paths:  # The CAS loses nothing here, so nothing may be dropped.
            if self.files[path] is None:
                self._stage(build, path)
        for path in self.generator.sample(self.paths, 10):
            self._stage(build, path)
        for _ in range(10):
            with suppress(PermissionError):  # Outputs are read-only, to all but root.
                super().step()
        with suppress(OSError):
            for path, told in zip(self.paths, _calling(build.stat, *self.paths), strict=True):
                data = self.files[path]
                if told not in (UNTOLD, ABSENT if data is None else digest_of(data)):
                    self.counts.update(["wrong", f"wrong in BatchStat: {path}"])
            _calling(build.end)
            self.counts["builds"] += 1

    def _stage(self, build, path):
        data, before = self.generator.choice(self._cached), self.files[path]
        try:
            _calling(build.stage, {path: data})
        except OSError:  # The old output goes first, and Bazel then builds it again.
            self.expect({path: data}, {path: before}, {path: None})
        else:
            self.files[path] = data


def _calling(call, *arguments):
    try:
        return call(*arguments)
    except grpc.RpcError as error:
        if error.code().name not in ("UNAVAILABLE", "FAILED_PRECONDITION"):
            raise
        raise OSError(errno.ENOTCONN, error.details()) from None


def _create(place):
    place.parent.mkdir(exist_ok=True)  # A kill may have come before anything was staged there.
    os.mknod(place, 0o100755)


def _write_at(place, data, offset):
    with open(place, "r+b", buffering=0) as file:
        os.pwrite(file.fileno(), data, offset)


def _blob_id(data):
    return None if data is None else hashlib.sha1(b"blob %d\0%b" % (len(data), data)).hexdigest()
