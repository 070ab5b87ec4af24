"""Asks one origin for one fetch, and downloads by the rules of Bazel's own downloader."""

from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from typing import TypeVar

import trio

from cas.clients.http.download import Download
from cas.clients.http.encodings import Decoding
from cas.clients.http.session import HttpSession, Location
from cas.clients.reapi.qualifiers import CHECKSUM
from cas.errors import CorruptError, DeniedError, InputError, UnsupportedError, ungrouped
from cas.fetching.context import FetchContext
from cas.fetching.integrity import ChecksumError
from cas.server.reapi.query import Query

T = TypeVar("T")
Receive = Callable[[Download], Awaitable[T]]

_MAX_REDIRECTS = 40
_PAUSES_AFTER_403 = (0.1, 0.2, 0.4, 0.8)  # Bazel retries it too, as some hosts give it at random.
# They are about the connection, which is ours, and not about the content.
_IGNORED_HEADERS = (
    "accept-encoding",
    "connection",
    "content-length",
    "host",
    "transfer-encoding",
    "upgrade",
)
_WRONG_CONTENT = (ChecksumError, CorruptError, InputError, UnsupportedError)


class Visit:
    """One fetch from one origin, and how far it has come."""

    def __init__(self, context: FetchContext) -> None:
        self.context = context
        self._source: Download | None = None
        self._received = 0

    def is_silent(self) -> bool:
        """Whether the origin owes data, and has sent none since the last call."""
        before, self._received = self._received, self.context.statistics.bytes_fetched
        if self._source is None:  # git's bytes are counted only when a command ends.
            return not self._received
        size = self._source.size
        return self._received == before and (size is None or self._received < size)

    async def download(self, query: Query, receive: Receive[T]) -> T:
        """`receive` starts a download and stores it. It may be given several in turn."""
        usual = Decoding.AUTO if query.is_directory else Decoding.UNLESS_NAMED
        try:
            return await self._persist(query, usual, receive)
        except _WRONG_CONTENT:
            # Bazel also goes by a rule's `type`, which it does not send. The checksum can tell.
            if CHECKSUM in query.qualifiers and self._source and self._source.other_decoding:
                with suppress(*_WRONG_CONTENT):
                    return await self._persist(query, self._source.other_decoding, receive)
            raise

    async def _persist(self, query: Query, decoding: Decoding, receive: Receive[T]) -> T:
        for pause in _PAUSES_AFTER_403:
            try:
                return await self._attempt(query, decoding, receive)
            except DeniedError as error:
                if ": HTTP 403" not in str(error):
                    raise
            await trio.sleep(pause)
        return await self._attempt(query, decoding, receive)

    async def _attempt(self, query: Query, decoding: Decoding, receive: Receive[T]) -> T:
        headers = {
            name: value for name, value in query.headers.items() if name not in _IGNORED_HEADERS
        }
        session, location = HttpSession(self.context, _MAX_REDIRECTS), Location(query.uri, headers)
        self._source = Download(session, location, self.context, decoding=decoding)
        with ungrouped():
            async with aclosing(self._source) as source:
                return await receive(source)
