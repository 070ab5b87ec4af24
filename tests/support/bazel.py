"""Real Bazel, offline, in a workspace of the test's own."""

import os
import shutil
import subprocess
from itertools import count
from pathlib import Path

from tests.support.environment import require


class Bazel:
    def __init__(self, scratch, files):
        """`files` maps paths in the workspace to their text."""
        require(shutil.which("bazel"), "Bazel")
        self._scratch = Path(scratch)
        self.workspace = self._scratch / "workspace"
        for name, text in ({"WORKSPACE": ""} | files).items():
            (self.workspace / name).parent.mkdir(parents=True, exist_ok=True)
            (self.workspace / name).write_text(text)
        self._numbers = count()

    def build(self, *arguments, startup=(), check=True):
        """A clean build: nothing is kept from an earlier one, not even downloads."""
        command = ["bazel", "--batch", "--nohome_rc", *startup]
        command += [f"--output_user_root={self._scratch}/root"]
        command += [f"--output_base={self._scratch}/output{next(self._numbers)}"]
        # A short run is over before the optimising compiler pays.
        command += ["--host_jvm_args=-XX:TieredStopAtLevel=1", "--host_jvm_args=-XX:+UseSerialGC"]
        command += ["build", "--repository_cache=", "--spawn_strategy=local", *map(str, arguments)]
        done = subprocess.run(
            command,
            cwd=self.workspace,
            env={"PATH": os.environ["PATH"], "HOME": str(self._scratch), "USER": "test"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert not check or done.returncode == 0, done.stderr
        return done

    def output(self, name):
        return (self.workspace / "bazel-bin" / name).read_bytes()
