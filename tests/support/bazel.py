"""Real Bazel, offline, in a workspace of the test's own."""

import os
import re
import shutil
import subprocess
from itertools import count
from pathlib import Path

import pytest

from tests.support.environment import ROOT, peer_program, require

# One at a time, as each takes a JVM.
BAZEL_GROUP = pytest.mark.xdist_group("bazel")

_NOT_RUN = "internal", "action cache hit"


def system_bazel():
    """Debian's, which has no Output Service and no modules."""
    require(shutil.which("bazel"), "Bazel")
    return "bazel"


def current_bazel():
    """The one that ./dev installs, which uses modules and needs no network."""
    [default] = re.findall(r"FSMOUNT_TEST_BAZEL:-([\d.]+)", (ROOT / "dev").read_text())
    return str(peer_program(f"bazel-{os.environ.get('FSMOUNT_TEST_BAZEL') or default}", "bazel"))


def _run(command, workspace, home, check):
    done = subprocess.run(
        command,
        cwd=workspace,
        env={"PATH": os.environ["PATH"], "HOME": str(home), "USER": "test"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert not check or done.returncode == 0, done.stderr
    return done


class Bazel:
    def __init__(self, scratch, files, program=None):
        """`files` maps paths in the workspace to their text."""
        self._program = program or system_bazel()
        self._scratch = Path(scratch)
        self.workspace = self._scratch / "workspace"
        for name, text in files.items():
            (self.workspace / name).parent.mkdir(parents=True, exist_ok=True)
            (self.workspace / name).write_text(text)
        self._numbers = count()

    def build(self, *arguments, startup=(), check=True):
        """A clean build: nothing is kept from an earlier one, not even downloads."""
        command = [self._program, "--batch", "--nohome_rc", *startup]
        command += [f"--output_user_root={self._scratch}/root"]
        command += [f"--output_base={self._scratch}/output{next(self._numbers)}"]
        # A short run is over before the optimising compiler pays.
        command += ["--host_jvm_args=-XX:TieredStopAtLevel=1", "--host_jvm_args=-XX:+UseSerialGC"]
        command += ["build", "--repository_cache=", "--spawn_strategy=local"]
        return _run([*command, *map(str, arguments)], self.workspace, self._scratch, check)

    def output(self, name):
        return (self.workspace / "bazel-bin" / name).read_bytes()


class BazelServer:
    """One server for many commands, which remembers what it has seen."""

    def __init__(self, scratch, workspace, bazelrc="", *, is_brief=True):
        program = current_bazel()
        self.workspace = Path(workspace)
        self.home = Path(scratch)
        self.home.mkdir(parents=True, exist_ok=True)
        self.output_base = self.home / "base"
        (self.home / ".bazelrc").write_text(bazelrc)
        self._command = [program, f"--output_user_root={self.home}/root"]
        self._command += [f"--output_base={self.output_base}", "--max_idle_secs=600"]
        if is_brief:  # Then it is over before the optimising compiler pays.
            self._command += ["--host_jvm_args=-XX:TieredStopAtLevel=1"]
            self._command += ["--host_jvm_args=-XX:+UseSerialGC"]

    def __call__(self, command, *arguments, check=True):
        words = [*self._command, command, *map(str, arguments)]
        return _run(words, self.workspace, self.home, check)

    def build(self, *arguments):
        """How many actions were run in each way, such as "remote cache hit" and "local"."""
        summary = re.search(r"INFO: \d+ process(?:es)?:?(.*)\.", self("build", *arguments).stderr)
        counts = {way: int(count) for count, way in re.findall(r"(\d+) ([^,]+)", summary[1])}
        return {way: count for way, count in counts.items() if way not in _NOT_RUN}

    @property
    def bin(self):
        return next(self.output_base.glob("execroot/*/bazel-out/*-fastbuild/bin"))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if (self.output_base / "server/server.pid.txt").exists():
            self("shutdown", check=False)
