"""Real Bazel, offline, in a workspace of the test's own."""

import os
import re
import shutil
import subprocess
import warnings
from itertools import count
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.support.environment import ROOT, require

# One at a time, as each takes a JVM.
BAZEL7_GROUP = pytest.mark.xdist_group("bazel7")


_NO_DOWNLOADS = "--experimental_repository_disable_download"


class Release(NamedTuple):
    program: str
    offline_options: tuple[str, ...] = ()  # For a command. Modules would need a registry.


def system_bazel():
    require(shutil.which("bazel"), "Bazel")
    return Release("bazel")


def bazel7():
    """7.2 or later. Unlike any other peer it may be missing in CI, as Debian sid moves."""
    installed = ROOT / ".peers/bazel7"
    if named := os.environ.get("FSMOUNT_TEST_BAZEL"):
        program = shutil.which(named)
        assert program, f"FSMOUNT_TEST_BAZEL is {named}, which is not a program"
    elif (installed / "ready").exists():
        program = installed / "bazel"
    else:
        reason = (
            "NOT TESTED WITH BAZEL 7: it is not installed. Run ./dev test and see "
            f"{installed}/log, or name a Bazel from 7.2 in FSMOUNT_TEST_BAZEL"
        )
        warnings.warn(reason, stacklevel=2)  # pytest shows these, but not the reasons of skips.
        pytest.skip(reason)
    return Release(os.path.abspath(program), ("--noenable_bzlmod", "--enable_workspace"))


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
    def __init__(self, scratch, files, release=None):
        """`files` maps paths in the workspace to their text."""
        self._release = release or system_bazel()
        self._scratch = Path(scratch)
        self.workspace = self._scratch / "workspace"
        for name, text in ({"WORKSPACE": ""} | files).items():
            (self.workspace / name).parent.mkdir(parents=True, exist_ok=True)
            (self.workspace / name).write_text(text)
        self._numbers = count()

    def build(self, *arguments, startup=(), check=True):
        """A clean build: nothing is kept from an earlier one, not even downloads."""
        command = [self._release.program, "--batch", "--nohome_rc", *startup]
        command += [f"--output_user_root={self._scratch}/root"]
        command += [f"--output_base={self._scratch}/output{next(self._numbers)}"]
        # A short run is over before the optimising compiler pays.
        command += ["--host_jvm_args=-XX:TieredStopAtLevel=1", "--host_jvm_args=-XX:+UseSerialGC"]
        command += ["build", "--repository_cache=", "--spawn_strategy=local"]
        command += [*self._release.offline_options, *map(str, arguments)]
        return _run(command, self.workspace, self._scratch, check)

    def output(self, name):
        return (self.workspace / "bazel-bin" / name).read_bytes()


class BazelServer:
    """One server for many commands, which remembers what it has seen."""

    def __init__(self, scratch, workspace, bazelrc="", *, is_brief=True):
        self._release = bazel7()
        self.workspace = Path(workspace)
        self.home = Path(scratch)
        self.home.mkdir(parents=True, exist_ok=True)
        self.output_base = self.home / "base"
        if (installed := Path(self._release.program).resolve().parent).is_relative_to("/tmp"):
            bazelrc += f"\nbuild --sandbox_add_mount_pair={installed}\n"  # It has its own /tmp.
        (self.home / ".bazelrc").write_text(bazelrc)
        self._command = [self._release.program, f"--output_user_root={self.home}/root"]
        self._command += [f"--output_base={self.output_base}", "--max_idle_secs=600"]
        if is_brief:  # Then it is over before the optimising compiler pays.
            self._command += ["--host_jvm_args=-XX:TieredStopAtLevel=1"]
            self._command += ["--host_jvm_args=-XX:+UseSerialGC"]

    def __call__(self, command, *arguments, check=True, offline=True):
        options = (*self._release.offline_options, _NO_DOWNLOADS) if offline else ()
        words = [*self._command, command, *options, *map(str, arguments)]
        return _run(words, self.workspace, self.home, check)

    def build(self, *arguments):
        """How many actions were run in each way, such as "remote cache hit" and "local"."""
        summary = re.search(r"INFO: \d+ process(?:es)?:?(.*)\.", self("build", *arguments).stderr)
        counts = {way: int(count) for count, way in re.findall(r"(\d+) ([^,]+)", summary[1])}
        return {way: count for way, count in counts.items() if way != "internal"}

    @property
    def bin(self):
        return next(self.output_base.glob("execroot/*/bazel-out/*-fastbuild/bin"))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if (self.output_base / "server/server.pid.txt").exists():
            self("shutdown", check=False, offline=False)
