"""One version of a URL's content from front to back, however often the connection breaks."""

import re
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager

from xxhash import xxh3_128

from cas.clients.http.client import Response
from cas.clients.http.session import HttpSession, Location
from cas.errors import CasError, UnavailableError
from cas.fetching.context import FetchContext
from cas.fetching.retry import StallTimer, retrying
from cas.util.threads import ThreadedChunks

Version = dict[str, str]

_CONTENT_RANGE = re.compile(r"bytes (\d{1,19})-(\d{1,19})/(\d{1,19}|\*)")


def content_range(response: Response) -> tuple[int, int, int | None]:
    """The start and end of a 206 reply, and the size of the whole if it is given."""
    match = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", "").strip())
    if match is None:
        raise CasError(f"{response.name}: sent a part without saying which")
    return int(match[1]), int(match[2]) + 1, None if match[3] == "*" else int(match[3])


def strong_etag(version: Mapping[str, str]) -> str | None:
    etag = version.get("etag")
    return None if not etag or etag.startswith("W/") else etag


def version_of(response: Response) -> Version:
    return {
        name: value for name in ("etag", "last-modified") if (value := response.headers.get(name))
    }


@asynccontextmanager
async def chunks_from(
    session: HttpSession, location: Location, offset: int, *, decode: bool
) -> AsyncIterator[tuple[Response, ThreadedChunks]]:
    """One attempt, for content that the caller checks. The server need not know Range."""

    def skipping(count: int) -> Iterator[bytes]:
        for chunk in response.blocking_chunks():
            yield chunk[count:]
            count = max(0, count - len(chunk))

    async with session.request(
        location, {"range": f"bytes={offset}-"} if offset else {}
    ) as response:
        if response.status == 416:  # The last stream broke after its last byte.
            yield response, ThreadedChunks(iter(()))
            return
        if response.status not in (200, 206):
            raise response.failure()
        if decode:
            response.decode()
        start = content_range(response)[0] if response.status == 206 else 0
        yield response, ThreadedChunks(skipping(offset - start))


class Download:
    """Call `start`, then `read` until it gives nothing, and `aclose` in any case."""

    def __init__(
        self,
        session: HttpSession,
        location: Location,
        context: FetchContext,
        *,
        decode: bool = False,
    ) -> None:
        self.name = str(location)
        self.version: Version = {}
        self.size: int | None = None
        self.takes_ranges = False
        self._decode = decode
        self._is_decoded = False
        self._session = session
        self._location = location
        self._context = context
        self._connection = AsyncExitStack()
        self._chunks: ThreadedChunks | None = None
        self._is_partial = False
        self._position = self._offset = 0  # Of the reader, and of the current reply.
        self._delivered, self._repeated = xxh3_128(), xxh3_128()

    async def start(self, known: Mapping[str, str], first_bytes: int | None = None) -> bool:
        """False if the content is still the `known` version.

        With `first_bytes`, no more is asked for until they have been read.
        """
        headers = {"range": f"bytes=0-{first_bytes - 1}"} if first_bytes else {}
        if "etag" in known:
            headers["if-none-match"] = known["etag"]
        elif "last-modified" in known:
            headers["if-modified-since"] = known["last-modified"]

        async def attempt(_: StallTimer) -> bool:
            response = await self._send(headers)
            if response.status == 416 and "range" in headers:  # It is empty.
                del headers["range"]
                response = await self._send(headers)
            if response.status == 304 and known:
                return False
            self._accept(response)
            self.version = version_of(response)
            length = response.headers.get("Content-Length", "")
            if self._is_partial:
                self.size, self.takes_ranges = content_range(response)[2], True
            elif length.isdecimal():
                self.size = int(length)
                offered = response.headers.get("Accept-Ranges") == "bytes"
                self.takes_ranges = offered and "range" not in headers
            return True

        return await retrying(attempt, self._context.timeout, self.name)

    async def read(self) -> bytes:
        return await retrying(self._read_once, self._context.timeout, self.name)

    async def aclose(self) -> None:
        self._chunks = None
        await self._connection.aclose()

    async def _send(self, headers: Mapping[str, str]) -> Response:
        await self.aclose()
        return await self._connection.enter_async_context(
            self._session.request(self._location, headers)
        )

    def _accept(self, response: Response) -> None:
        if response.status not in (200, 206):
            raise response.failure()
        if self._decode:
            response.decode()
        self._is_decoded = response.is_decoded
        self._is_partial = response.status == 206
        self._offset = content_range(response)[0] if self._is_partial else 0
        if self._is_partial and self._offset != self._position:
            raise CasError(f"{self.name}: sent another part than was asked for")
        self._repeated = xxh3_128()
        self._chunks = response.chunks()

    async def _resume(self) -> None:
        validator = strong_etag(self.version) or self.version.get("last-modified")
        headers = (
            {"range": f"bytes={self._position}-", "if-range": validator}
            if validator and not self._is_decoded
            else {}
        )
        response = await self._send(headers)
        if response.status == 416 and self.size is None:  # A first part was the whole.
            self.size = self._position
            return
        self._accept(response)
        if version_of(response).get("etag") not in (None, self.version.get("etag")):
            raise self._changed()
        if self._is_partial:  # A whole reply proves itself by repeating what we have.
            is_same = version_of(response).items() <= self.version.items()
            if not is_same or (self.size and content_range(response)[2] not in (None, self.size)):
                raise self._changed()

    async def _read_once(self, timer: StallTimer) -> bytes:
        while self._position != self.size:
            try:
                if self._chunks is None:
                    await self._resume()
                    continue
                chunk = await anext(self._chunks, b"")
            except CasError:
                await self.aclose()
                raise
            if chunk:
                if new_bytes := self._beyond_position(chunk):
                    return new_bytes
                timer.reached(self._offset)
                continue
            await self.aclose()
            if self.size is not None or self._is_partial or self._offset < self._position:
                raise UnavailableError(f"{self.name}: the data ended early")
            self.size = self._position
        return b""

    def _beyond_position(self, chunk: bytes) -> bytes:
        """A server without ranges starts again, and must then repeat what we have exactly."""
        self._context.statistics.bytes_fetched += len(chunk)
        overlap = min(self._position - self._offset, len(chunk))
        self._offset += len(chunk)
        if overlap:
            self._repeated.update(chunk[:overlap])
            caught_up = self._offset >= self._position
            if caught_up and self._repeated.digest() != self._delivered.digest():
                raise self._changed()
            chunk = chunk[overlap:]
        self._delivered.update(chunk)
        self._position += len(chunk)
        return chunk

    def _changed(self) -> CasError:
        return CasError(f"{self.name} changed while it was being downloaded; try again")
