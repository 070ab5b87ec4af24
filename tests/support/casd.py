"""A real buildbox-casd, filled through BuildStream's own copy of the protocol."""

import subprocess
from pathlib import Path

from tests.support.environment import LOOPBACK, free_port, is_listening, peer_program, wait_until


def buildbox_program(name):
    return peer_program(
        "buildstream", f"lib/*/site-packages/buildstream/subprojects/buildbox/{name}"
    )


def run_in_peer(*arguments):
    script = Path(__file__).with_name("buildstream_client.py")
    python = peer_program("buildstream", "bin/python")
    command = [python, "-P", script, *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


class Casd:
    def __init__(self, directory, *options):
        self._command = [buildbox_program("buildbox-casd"), *options, directory]
        self.port = free_port()
        self.remote = f"grpc://{LOOPBACK}:{self.port}"

    def start(self):
        command = [self._command[0], f"--bind={LOOPBACK}:{self.port}", *self._command[1:]]
        self.process = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        wait_until(lambda: is_listening(self.port), "buildbox-casd to listen")

    def stop(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def push(self, directory, uri):
        """Returns the Directory's digest and the Tree's, each as HASH/SIZE."""
        return run_in_peer("push", f"{LOOPBACK}:{self.port}", directory, uri).decode().split()
