"""Parts of one version of a URL's content, and never of another."""

from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager

from cas.clients.http.client import Response
from cas.clients.http.resuming import Reconnecting
from cas.clients.http.session import HttpSession, Location
from cas.clients.http.versions import Version, holds_for, strong_etag
from cas.errors import OUTAGES, CasError, UnsupportedError
from cas.fetching.retry import StallTimer
from cas.util.threads import ThreadedChunks, read_ahead

_REDIRECTOR_ATTEMPTS = 4
_TELLING_ETAG_LENGTH = 16  # Of a hash or a precise time, and not of a counter.


class NoRangesError(UnsupportedError):
    """The server sent the whole, or another part, when asked for a range."""


class RangeReader:
    """Reads [start, end) of a `Download`'s version, which must have a strong ETag.

    Give it that download's session, which knows the mirror that answered. A version without its
    URL is taken from any, so the caller must check such content.
    """

    def __init__(
        self, session: HttpSession, location: Location, version: Version, size: int
    ) -> None:
        assert strong_etag(version)
        self.session = session
        self.location = location
        self.version = version
        self.size = size

    async def read(self, start: int, end: int) -> bytes:
        """Retries and resumes, and counts the bytes as fetched."""
        pieces = []
        async with aclosing(_Range(self, start, end)) as part:
            while chunk := await part.read():
                pieces.append(chunk)
        return b"".join(pieces)

    @asynccontextmanager
    async def stream(self, start: int, end: int) -> AsyncIterator[ThreadedChunks]:
        """As `read`, a chunk at a time."""
        async with aclosing(_Range(self, start, end)) as part:
            with read_ahead(self.session.context.nursery, part.read) as chunks:
                yield ThreadedChunks(chunks)

    @asynccontextmanager
    async def request(self, start: int, end: int) -> AsyncIterator[Response]:
        """One attempt, for a caller that resumes and counts for itself. It may stop short."""

        def headers(url: str) -> dict[str, str]:
            condition = {"if-match": self.version["etag"]} if holds_for(self.version, url) else {}
            return {"range": f"bytes={start}-{end - 1}"} | condition

        # A redirector that picks a mirror at random may yet pick ours.
        for _ in range(_REDIRECTOR_ATTEMPTS):
            before = self.session.remembered(self.version)
            async with self.session.revisit(self.location, self.version, headers) as response:
                if response.status not in (200, 206, 412, 416):
                    raise response.failure()
                if self._is_same_url(response.url, before):
                    self._check(response, start, end)
                    self.session.remember(self.version, response)
                    yield response
                    return
                if isinstance(response.passed_over, OUTAGES):
                    raise response.passed_over
        raise self._changed()

    def _is_same_url(self, url: str, before: str | None) -> bool:
        if "url" not in self.version or url == before or holds_for(self.version, url):
            return True
        # Signed anew, with parameters whose names we do not know.
        is_same_path = before is not None and url.partition("?")[0] == before.partition("?")[0]
        return is_same_path and len(self.version["etag"]) >= _TELLING_ETAG_LENGTH

    def _check(self, response: Response, start: int, end: int) -> None:
        etag = response.headers.get("ETag", "").strip()
        if response.status > 400 or etag not in ("", self.version["etag"]):
            raise self._changed()
        if response.status == 200:
            first, last, size = 0, self.size, response.length
        else:
            first, last, size = response.content_range()
        is_recoded = ",".join(response.encodings) != self.version.get("encoding", "")
        if size not in (None, self.size) and not is_recoded:
            raise self._changed()
        if is_recoded or not etag or first != start or not start < last <= end:
            raise NoRangesError(f"{self.location} no longer sends the ranges that are asked for")

    def _changed(self) -> CasError:
        return CasError(f"{self.location} has changed on its server; mount it again")


class _Range(Reconnecting):
    """What is left to read of one range."""

    def __init__(self, reader: RangeReader, start: int, end: int) -> None:
        super().__init__(reader.session, reader.location)
        self._reader = reader
        self._position = start
        self._end = min(end, reader.size)

    async def _read_once(self, timer: StallTimer) -> bytes:
        while self._position < self._end:
            if is_new := self._chunks is None:
                response = await self._send(self._reader.request(self._position, self._end))
                self._chunks = response.chunks()
            if chunk := (await self._next_chunk())[: self._end - self._position]:
                self._position += len(chunk)
                return chunk
            if is_new:
                raise self._ended_early()
        return b""
