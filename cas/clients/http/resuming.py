"""The body of one version of a URL as it is sent, however often the connection breaks."""

from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress

from xxhash import xxh3_128

from cas.clients.http.client import Response
from cas.clients.http.session import HttpSession, Location
from cas.clients.http.versions import (
    Version,
    contradicts,
    holds_for,
    strong_validator,
    unless_unchanged,
    version_of,
)
from cas.errors import CasError, UnavailableError
from cas.fetching.retry import StallTimer, retrying
from cas.util.threads import ThreadedChunks

_OVERLAP_BYTES = 256


class Reconnecting:
    """Reads from one reply after another. A subclass says how to carry on."""

    def __init__(self, session: HttpSession, location: Location) -> None:
        self.name = str(location)
        self._session = session
        self._location = location
        self._connection = AsyncExitStack()
        self._chunks: ThreadedChunks | None = None

    async def read(self) -> bytes:
        """Gives nothing at the end."""

        async def attempt(timer: StallTimer) -> bytes:
            try:
                return await self._read_once(timer)
            except CasError:
                await self.aclose()
                raise

        return await retrying(attempt, self._session.context.timeout, self.name)

    async def aclose(self) -> None:
        self._chunks = None
        await self._connection.aclose()

    async def _send(self, request: AbstractAsyncContextManager[Response]) -> Response:
        await self.aclose()
        return await self._connection.enter_async_context(request)

    async def _read_once(self, timer: StallTimer) -> bytes:
        raise NotImplementedError

    async def _next_chunk(self) -> bytes:
        assert self._chunks
        if not (chunk := await anext(self._chunks, b"")):
            await self.aclose()
        self._session.context.statistics.bytes_fetched += len(chunk)
        return chunk

    def _ended_early(self) -> CasError:
        return UnavailableError(f"{self.name}: the data ended early")


class ResumingBody(Reconnecting):
    """Resumes under a strong validator. Otherwise it starts again, and compares the bytes."""

    response: Response  # The latest that began the body.

    def __init__(self, session: HttpSession, location: Location) -> None:
        super().__init__(session, location)
        self.version: Version = {}
        self.size: int | None = None
        self.takes_ranges = False
        self._own_range = location.own_range
        self._may_resume = not self._own_range
        self._position = self._offset = 0  # Of the reader, and within the version being sent.
        self._reply_start: int | None = None  # If the current reply is a part that we asked for.
        self._delivered, self._repeated = xxh3_128(), xxh3_128()
        self._tail = self._overlap = b""

    async def start(self, known: Mapping[str, str], first_bytes: int | None = None) -> bool:
        headers = (
            {"range": f"bytes=0-{first_bytes - 1}"} if first_bytes and self._may_resume else {}
        )
        if known.get("range", "") != self._own_range:
            known = {}

        async def ask(version: Mapping[str, str]) -> Response:
            def headers_at(url: str) -> dict[str, str]:
                return headers | unless_unchanged(version, url)

            return await self._send(self._session.follow(self._location, headers_at))

        async def attempt(_: StallTimer) -> bool:
            response = await ask(known)
            if headers and _is_useless_part(response):
                headers.clear()
                response = await ask(known)
            if response.status == 304 and holds_for(known, response.url):
                if not await self._is_outdated(known, response):
                    self._session.remember(known, response)
                    return False
                response = await ask({})
            self._begin(response, is_part=bool(headers))
            offered = response.headers.get("Accept-Ranges") == "bytes" and not headers
            self.takes_ranges = self._may_resume and (offered or response.status == 206)
            return True

        return await retrying(attempt, self._session.context.timeout, self.name)

    async def _is_outdated(self, known: Mapping[str, str], response: Response) -> bool:
        """By date, 304 means only "no newer", which is also true of a release rolled back."""
        if "etag" in known or "Last-Modified" in response.headers:
            return "etag" not in known and contradicts(known, response)
        with suppress(UnavailableError):  # Not every server copes with HEAD.
            async with self._session.request(self._location, method="HEAD") as described:
                return described.status == 200 and contradicts(known, described)
        return False

    def _begin(self, response: Response, *, is_part: bool = False) -> None:
        """Take a reply that starts at the first byte."""
        if response.status not in (200, 206):
            raise response.failure()
        size, self._reply_start = response.length, None
        if response.status == 206 and not self._own_range:
            self._reply_start, _, size = response.content_range()
            if self._reply_start or not (is_part or size):
                raise CasError(f"{self.name}: sent another part than was asked for")
        if self._position and response.encodings != self.response.encodings:
            raise self._changed()
        if None not in (size, self.size) and size != self.size:
            raise self._changed()
        self.response, self.version = response, version_of(response)
        if self.version and self._own_range:
            self.version["range"] = self._own_range
        self._session.remember(self.version, response)
        self.size = self.size if size is None else size
        self._offset, self._repeated, self._overlap = 0, xxh3_128(), b""
        self._chunks = response.chunks()

    async def _resume(self) -> None:
        validator = strong_validator(self.version) if self._may_resume and self._offset else None
        # Dates get copied along with files, so a part must also join up with what we have.
        overlap = b"" if "etag" in self.version else self._tail[-self._offset :]
        start = self._offset - len(overlap)

        def conditions(url: str) -> dict[str, str]:
            if validator and holds_for(self.version, url):
                return {"range": f"bytes={start}-", "if-range": validator}
            return {}

        response = await self._send(self._session.revisit(self._location, self.version, conditions))
        if response.status not in (206, 416) or not conditions(response.url):
            self._begin(response)
        elif response.status == 416 and self.size is None and self._ends_here(response):
            self.size = self._position
        elif response.status == 206 and self._continues(response, start):
            self._session.remember(self.version, response)
            self.size = self.size or response.content_range()[2]
            self._reply_start, self._overlap = self._offset, overlap
            self._chunks = response.chunks()
        else:
            self._may_resume = False
            await self.aclose()

    def _ends_here(self, response: Response) -> bool:
        whole = f"bytes */{self._position}"
        is_same = self._offset == self._position and not contradicts(self.version, response)
        return is_same and response.headers.get("Content-Range", whole) == whole

    def _continues(self, response: Response, start: int) -> bool:
        """Not every server heeds If-Range."""
        first, _, size = response.content_range()
        is_same_size = None in (size, self.size) or size == self.size
        is_same = response.encodings == self.response.encodings and is_same_size
        return is_same and first == start and not contradicts(self.version, response)

    async def _read_once(self, timer: StallTimer) -> bytes:
        while self._position != self.size:
            if self._chunks is None:
                await self._resume()
            elif chunk := await self._next_chunk():
                if new_bytes := self._beyond_position(chunk):
                    return new_bytes
                timer.reached(self._offset)
            elif self._reply_start is not None:
                if self._offset == self._reply_start:
                    raise self._ended_early()
            elif self.size is not None or self._offset < self._position:
                raise self._ended_early()
            else:
                self.size = self._position
        return b""

    def _beyond_position(self, chunk: bytes) -> bytes:
        """What is sent again must be exactly what we have."""
        if count := min(len(self._overlap), len(chunk)):
            if chunk[:count] != self._overlap[:count]:
                raise self._changed()
            chunk, self._overlap = chunk[count:], self._overlap[count:]
        self._tail = (self._tail + chunk[-_OVERLAP_BYTES:])[-_OVERLAP_BYTES:]
        count = min(self._position - self._offset, len(chunk))
        self._offset += len(chunk)
        if count:
            self._repeated.update(chunk[:count])
            caught_up = self._offset >= self._position
            if caught_up and self._repeated.digest() != self._delivered.digest():
                raise self._changed()
            chunk = chunk[count:]
        self._delivered.update(chunk)
        self._position += len(chunk)
        if self.size is not None and self._position > self.size:
            raise self._changed()
        return chunk

    def _changed(self) -> CasError:
        return CasError(f"{self.name} changed while it was being downloaded; try again")


def _is_useless_part(response: Response) -> bool:
    """The file is empty, or its rest could not be joined to this."""
    if response.status != 206:
        return response.status == 416
    _, end, size = response.content_range()
    return end != size and not strong_validator(version_of(response))
