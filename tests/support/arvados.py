"""The real Arvados clients."""

import os
import subprocess
import tempfile
from pathlib import Path

from tests.support.environment import peer_program, wait_until


class Arvados:
    def __init__(self, home, environment=None):
        self._home = home
        self._environment = {"PATH": os.environ["PATH"], "HOME": str(home), "LC_ALL": "C.UTF-8"}
        self._environment |= environment or {}
        self._mounts = []

    def popen(self, program, *arguments, **options):
        command = [peer_program("arvados", f"bin/{program}"), *arguments]
        return subprocess.Popen(command, env=self._environment, cwd=self._home, **options)

    def run(self, program, *arguments):
        with self.popen(program, *arguments, stdout=subprocess.PIPE) as process:
            output = process.stdout.read()
        assert process.returncode == 0
        return output.decode().strip()

    def mount(self, *arguments):
        path = Path(tempfile.mkdtemp(dir=self._home))
        process = self.popen(
            "arv-mount", "--foreground", "--disable-event-listening", *arguments, path
        )
        self._mounts.append((path, process))
        wait_until(lambda: os.path.ismount(path) or process.poll() is not None, "arv-mount")
        assert process.poll() is None
        return path

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for path, process in self._mounts:
            subprocess.run(["fusermount3", "-uzq", path], check=False)
            process.kill()
            process.wait()
