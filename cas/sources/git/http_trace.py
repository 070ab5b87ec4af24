"""The last answer that git had over HTTP. Only its trace shows headers such as Retry-After."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, NamedTuple

from cas.util.linux import memory_file

_READ_BYTES, _MOST_BYTES = 64 << 10, 4 << 20
_RECEIVED = re.compile(r"(?m)^[^<=]*<= Recv header: (.*)")
_SENT = "=> Send header"
_TELLING = ("retry-after", "date")  # Others may be secret.


class Answer(NamedTuple):
    """A status, or 0 if the last request got none, and the headers that say when to try again."""

    status: int = 0
    headers: Mapping[str, str] = {}


class HttpTrace:
    """A file in memory to which git adds the headers that it sends and receives."""

    def __init__(self, file: IO[bytes]) -> None:
        self._descriptor = file.fileno()
        self.variables = {
            "GIT_TRACE_CURL": f"/proc/{os.getpid()}/fd/{self._descriptor}",
            "GIT_TRACE_CURL_NO_DATA": "1",
            "GIT_TRACE_REDACT": "1",
        }

    def clear(self) -> None:
        os.ftruncate(self._descriptor, 0)

    def bound(self) -> None:
        """A server of static files may be asked for each object of a repository."""
        if os.fstat(self._descriptor).st_size > _MOST_BYTES:
            self.clear()

    def last_answer(self) -> Answer:
        start = max(0, os.fstat(self._descriptor).st_size - _READ_BYTES)
        text = os.pread(self._descriptor, _READ_BYTES, start).decode("latin-1")
        status, headers = 0, dict[str, str]()
        for line in _RECEIVED.findall(text.rpartition(_SENT)[2]):
            name, _, value = line.partition(":")
            if match := re.match(r"HTTP/[\d.]+ (\d{3})", line):
                status, headers = int(match[1]), {}
            elif name.lower() in _TELLING:
                headers[name.lower()] = value.strip()
        return Answer(status, headers)


@contextmanager
def http_trace() -> Iterator[HttpTrace]:
    with memory_file("trace") as file:
        yield HttpTrace(file)
