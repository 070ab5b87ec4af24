"""A real BuildGrid, with a CAS and an ActionCache."""

import os
import signal
import subprocess

from tests.support.environment import LOOPBACK, free_port, is_listening, peer_program, wait_until

_CONFIG = """
server:
  - !channel
    address: "{address}"
    insecure-mode: true
authorization:
  method: none
thread-pool-size: 30
storages:
  - !disk-storage &disk
    path: {path}
caches:
  - !lru-action-cache &results
    storage: *disk
    max-cached-refs: 1000
instances:
  - name: ""
    services:
      - !action-cache
        cache: *results
      - !cas
        storage: *disk
      - !bytestream
        storage: *disk
"""


class BuildGrid:
    def __init__(self, directory):
        self._directory = directory
        self.port = free_port()
        self.remote = f"grpc://{LOOPBACK}:{self.port}"

    def __enter__(self):
        self._directory.mkdir()
        config, log = self._directory / "config.yml", self._directory / "log"
        config.write_text(
            _CONFIG.format(address=f"{LOOPBACK}:{self.port}", path=self._directory / "cas")
        )
        with log.open("wb") as output:
            self._process = subprocess.Popen(
                [peer_program("buildgrid", "bin/bgd"), "server", "start", config],
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        wait_until(
            lambda: is_listening(self.port) or self._process.poll() is not None, "BuildGrid", 90
        )
        assert self._process.poll() is None, log.read_text()
        return self

    def __exit__(self, *_):
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
