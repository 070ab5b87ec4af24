"""The programs that decode what we do not, each run in a confined child process."""

import fcntl
import os
import select
import shutil
import signal
import subprocess
import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import NamedTuple

import trio

from cas.errors import CasError, CorruptError, InputError, UnsupportedError
from cas.util.chunks import CHUNK_BYTES
from cas.util.compression import WINDOW_BYTES
from cas.util.linux import F_SETPIPE_SZ
from cas.util.text import printable

INPUT = "/proc/self/fd/0"
STALL_SECONDS = 60

_POLL_MILLISECONDS = 50
_MESSAGE_BYTES = 200
# Three standard descriptors, and one that the loader uses and INPUT then takes for good. So
# libarchive can neither open the files that an mtree text names, nor start its own helpers.
_LIMITS = (f"--as={WINDOW_BYTES}", "--nofile=4", "--core=0", "--fsize=0")
_ENVIRONMENT = {"LC_ALL": "C.UTF-8", "TZ": "UTC"}


class Program(NamedTuple):
    """A command, and the Debian package that has it."""

    name: str
    package: str

    def locate(self) -> str:
        if path := shutil.which(self.name):
            return os.path.abspath(path)
        raise UnsupportedError(f"that takes {self.name}; install the package {self.package}")

    def run(
        self, arguments: Sequence[str], given: Iterator[bytes] | int
    ) -> Generator[bytes, None, None]:
        """Its output, for chunks or a descriptor as input. Any complaint of its is a failure.

        It is killed when this is closed or cancelled, and when we end, however that happens.
        """
        with self._started(
            arguments, given if isinstance(given, int) else subprocess.PIPE
        ) as process:
            said = yield from self._exchange(process, iter(()) if isinstance(given, int) else given)
            with suppress(subprocess.TimeoutExpired):
                process.wait(STALL_SECONDS)
        if said or process.returncode:
            raise CorruptError(self._failure(said, process.returncode))

    @contextmanager
    def _started(self, arguments: Sequence[str], stdin: int) -> Iterator[subprocess.Popen[bytes]]:
        command = [self.locate(), *arguments]
        confined = [_SETPRIV.locate(), "--pdeathsig=KILL", _PRLIMIT.locate(), *_LIMITS, *command]

        def start() -> subprocess.Popen[bytes]:
            return subprocess.Popen(
                confined,
                bufsize=0,
                stdin=stdin,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                cwd="/",
                env=_ENVIRONMENT,
                start_new_session=True,
            )

        # That signal comes when the thread that started it ends, so it has one of its own.
        with ThreadPoolExecutor(1) as parent:
            try:
                process = parent.submit(start).result()
            except OSError as error:
                raise CasError(f"cannot run {self.name}: {error.strerror}") from None
            with process:
                try:
                    yield process
                finally:
                    process.kill()

    def _exchange(
        self, process: subprocess.Popen[bytes], chunks: Iterator[bytes]
    ) -> Generator[bytes, None, bytes]:
        """Feeds it and yields its output. Returns the start of its complaints."""
        assert process.stdout
        assert process.stderr
        poll, said, unsent = select.poll(), b"", memoryview(b"")
        readable = {process.stdout.fileno(), process.stderr.fileno()}
        for pipe in filter(None, (process.stdin, process.stdout, process.stderr)):
            poll.register(pipe, select.POLLOUT if pipe is process.stdin else select.POLLIN)
            os.set_blocking(pipe.fileno(), False)
            if pipe is not process.stderr:
                with suppress(OSError):  # A user's share of large pipes is limited.
                    fcntl.fcntl(pipe, F_SETPIPE_SZ, CHUNK_BYTES)
        while readable:
            for descriptor in self._ready(poll):
                if descriptor not in readable:
                    assert process.stdin
                    unsent = unsent or memoryview(next(filter(None, chunks), b""))
                    if unsent:
                        with suppress(BrokenPipeError):  # It needs no more, or has failed.
                            unsent = unsent[process.stdin.write(unsent) or 0 :]
                            continue
                    poll.unregister(descriptor)
                    process.stdin.close()
                elif not (data := os.read(descriptor, CHUNK_BYTES)):
                    poll.unregister(descriptor)
                    readable.remove(descriptor)
                elif descriptor == process.stdout.fileno():
                    yield data
                elif len(said := said + data) > _MESSAGE_BYTES:
                    process.kill()
        return said

    def _ready(self, poll: "select.poll") -> list[int]:
        deadline = time.monotonic() + STALL_SECONDS
        while time.monotonic() < deadline:
            with suppress(RuntimeError):  # Only trio's threads can be cancelled.
                trio.from_thread.check_cancelled()
            if events := poll.poll(_POLL_MILLISECONDS):
                return [descriptor for descriptor, _ in events]
        raise InputError(f"{self.name} made no progress for {STALL_SECONDS} s")

    def _failure(self, said: bytes, status: int) -> str:
        line = printable(said.strip().partition(b"\n")[0][:_MESSAGE_BYTES])
        for noise in (
            f"{self.name}: ",
            "Error reading archive ",
            f"{INPUT}: ",
            ": (null)",
            "(null)",
        ):
            line = line.replace(noise, "")
        if "allocat" in line.lower() or "memory" in line.lower():
            return f"it needs more memory than the limit of {WINDOW_BYTES >> 30} GiB"
        ending = signal.strsignal(-status) if status < 0 else f"status {status}"
        return f"{self.name} cannot read it: {line or ending}"


BSDTAR = Program("bsdtar", "libarchive-tools")
BSDCAT = Program("bsdcat", "libarchive-tools")
LZOP = Program("lzop", "lzop")  # Debian's libarchive would only run it.
BROTLI = Program("brotli", "brotli")  # Which libarchive does not read.
_SETPRIV = Program("setpriv", "util-linux")
_PRLIMIT = Program("prlimit", "util-linux")
