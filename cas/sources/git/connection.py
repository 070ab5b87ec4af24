"""One open connection to a repository, over which we ask for refs and blobs. Its methods block."""

import os
import select
import subprocess
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from cas.sources.git import packets
from cas.sources.git.http_trace import Answer, HttpTrace
from cas.sources.git.pack_stream import TakeBlob, read_blobs
from cas.sources.git.packets import Progress, ProtocolError
from cas.util.chunks import path_chunks

_MANY_REFS = 1000
_POLL_SECONDS = 0.1
_HANG_UP_SECONDS = 0.5
_KEPT_ERROR_BYTES = 8 << 10


class Connection:
    """Speaks version 2 of git's protocol to a server, or to a program that leads to one."""

    # If so, opening another would bring a long list of refs again.
    is_costly = False

    def __init__(
        self,
        link: subprocess.Popen[bytes] | tuple[IO[bytes], IO[bytes]],
        errors: IO[bytes] | None = None,
        trace: HttpTrace | None = None,
    ) -> None:
        """`link` is a program, which writes to the file `errors`, or the two sides of a socket."""
        self.patience: float | None = None  # Seconds for an answer to begin.
        requests, answers = link if isinstance(link, tuple) else (link.stdin, link.stdout)
        assert requests
        assert answers
        self._link, self._requests, self._answers = link, requests, answers
        self._errors, self._trace = errors, trace
        self._offered: dict[bytes, bytes] = {}

    def greet(self) -> None:
        self._offered = packets.read_capabilities(self._answers)

    def list_refs(self, prefixes: Sequence[str], on_progress: Progress) -> dict[str, str] | None:
        """Returns None if it cannot tell them as they are now."""
        self._ask(packets.refs_request(prefixes, self._offered))
        refs = packets.read_refs(self._answers, on_progress)
        self._end_answer()
        return refs

    def fetch_blobs(self, wanted: set[bytes], take: TakeBlob, on_progress: Progress) -> None:
        """As `read_blobs`, for one request."""
        count = len(wanted)
        self._fetch(wanted, take, on_progress)
        if len(wanted) == count:
            raise packets.NothingSentError

    def _fetch(self, wanted: set[bytes], take: TakeBlob, on_progress: Progress) -> None:
        self._ask(packets.fetch_request(wanted, self._offered))
        read_blobs(packets.read_pack(self._answers, on_progress), wanted, take)
        self._end_answer()

    def hang_up(self) -> None:
        """A kill would also end what the program has started, such as a credential cache."""
        with suppress(OSError, subprocess.TimeoutExpired):
            self._requests.close()
            if not isinstance(self._link, tuple):
                self._link.wait(_HANG_UP_SECONDS)

    def send(self, data: bytes) -> None:
        self._requests.write(data)
        self._requests.flush()

    def note_idle(self) -> None:
        """Forgets what would be out of date when it is next used."""
        if self._trace:
            self._trace.clear()
        if self._errors:
            os.lseek(self._errors.fileno(), 0, os.SEEK_SET)  # The program shares the position.
            os.ftruncate(self._errors.fileno(), 0)

    def report(self) -> tuple[str, Answer]:
        """Returns the end of what the program has said, and the last answer over HTTP."""
        start = max(0, self._said_bytes() - _KEPT_ERROR_BYTES)
        said = os.pread(self._errors.fileno(), _KEPT_ERROR_BYTES, start) if self._errors else b""
        return said.decode(errors="replace"), self._trace.last_answer() if self._trace else Answer()

    def _said_bytes(self) -> int:
        return os.fstat(self._errors.fileno()).st_size if self._errors else 0

    def _ask(self, request: bytes) -> None:
        self.send(request)
        if self.patience and not self._answers_within(self.patience):
            raise TimeoutError

    def _answers_within(self, seconds: float) -> bool:
        (answers := select.poll()).register(self._answers, select.POLLIN)
        return bool(answers.poll(1000 * seconds))

    def _end_answer(self) -> None:
        """Over a stream, nothing marks it."""


class HttpConnection(Connection):
    """Speaks through `git remote-http`. See gitremote-helpers(7).

    The helper passes on only version 2. With an older server it does the fetching, into its
    repository, and still saves listing every ref again for each request.
    """

    repository: Path
    _is_old = False
    _listed: dict[str, str] | None = None

    @property
    def needs_repository(self) -> bool:
        return self._is_old

    def greet(self) -> None:
        self.send(b"stateless-connect git-upload-pack\n")
        reply = self._answers.readline()
        if reply == b"\n":
            return super().greet()
        if reply != b"fallback\n":
            raise ProtocolError
        self.send(b"option progress true\noption filter blob:none\nlist\n")
        lines = (line.partition(" ") for line in self._lines()[2:])
        self._listed = {
            name: value.removeprefix("@")
            for value, _, name in lines
            if name == "HEAD" or not value.startswith("@")
        }
        self._is_old, self.is_costly = True, len(self._listed) > _MANY_REFS
        return None

    def note_idle(self) -> None:
        super().note_idle()
        self._listed = None

    def list_refs(self, prefixes: Sequence[str], on_progress: Progress) -> dict[str, str] | None:
        return self._listed if self._is_old else super().list_refs(prefixes, on_progress)

    def _fetch(self, wanted: set[bytes], take: TakeBlob, on_progress: Progress) -> None:
        if not self._is_old:
            return super()._fetch(wanted, take, on_progress)
        self.send(b"".join(b"fetch %b %b\n" % (2 * (x.hex().encode(),)) for x in wanted) + b"\n")
        said = 0
        while not self._answers_within(_POLL_SECONDS):
            if said != (said := self._said_bytes()):
                on_progress(1)
        self._lines()
        return take_fetched(self.repository, wanted, take, on_progress)

    def _end_answer(self) -> None:
        packets.read_response_end(self._answers)

    def _lines(self) -> list[str]:
        """Returns those up to an empty one."""
        lines = []
        while (line := self._answers.readline()) != b"\n":
            if not line:
                raise ProtocolError
            lines.append(os.fsdecode(line[:-1]))
        return lines


def take_fetched(
    repository: Path, wanted: set[bytes], take: TakeBlob, on_size: Callable[[int], object]
) -> None:
    """Reads and removes the pack that git has fetched into an empty repository."""
    for path in list((repository / "objects/pack").iterdir()):
        if path.suffix == ".pack" and wanted:
            on_size(path.stat().st_size)
            read_blobs(path_chunks(path), wanted, take)
        path.unlink()
