"""Runs a program on a terminal of its own, as a person would."""

import os
import pty
import select
import signal
import subprocess
from contextlib import suppress

from tests.support.environment import wait_until


class Terminal:
    def __init__(self, product, *arguments, program=None):
        self._screen, theirs = pty.openpty()
        self.shown = b""
        self.process = subprocess.Popen(
            ["setsid", "--ctty", program or product.program, *map(str, arguments)],
            env=product.environment | {"TERM": "xterm"},
            cwd=product.home,
            stdin=theirs,
            stdout=theirs,
            stderr=theirs,
        )
        os.close(theirs)

    def read(self):
        with suppress(OSError):  # Once nobody has the other end.
            while select.select([self._screen], [], [], 0)[0]:
                self.shown += os.read(self._screen, 1 << 16)
        return self.shown

    def wait_for(self, text):
        wait_until(lambda: text in self.read(), text)

    def press_ctrl_c(self):
        os.write(self._screen, b"\x03")

    def status(self):
        wait_until(lambda: (self.read(), self.process.poll())[1] is not None, "the command to end")
        self.read()
        return self.process.returncode

    def lines(self):
        """What is left on the screen, where a carriage return has text written over."""
        lines = []
        for written in self.read().decode().split("\n"):
            line = ""
            for piece in written.split("\r"):
                line = piece + line[len(piece) :]
            lines.append(line.replace("^C", "").strip())
        return [line for line in lines if line]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        os.close(self._screen)
