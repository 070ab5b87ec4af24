"""One version of a URL's content from front to back, resumed and decoded."""

from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import ExitStack, aclosing, asynccontextmanager
from itertools import chain

from cas.clients.http.client import Response
from cas.clients.http.encodings import HEAD_BYTES, Decoding, decoded, layers_to_undo
from cas.clients.http.resuming import ResumingBody
from cas.clients.http.session import HttpSession, Location
from cas.clients.http.versions import Version, contradicts
from cas.errors import CasError, CorruptError
from cas.fetching.context import FetchContext
from cas.util.threads import ThreadedChunks, read_ahead
from cas.util.urls import split_url


class Download:
    """Call `start`, then `read` until it gives nothing, and `aclose` in any case.

    If the location has a Range header of its own, that part is the content.
    """

    def __init__(
        self,
        session: HttpSession,
        location: Location,
        context: FetchContext,
        *,
        decoding: Decoding = Decoding.AUTO,
    ) -> None:
        self.name = str(location)
        self.version: Version = {}
        self.size: int | None = None  # Known at the end, if not before.
        self.takes_ranges = False
        self.other_decoding: Decoding | None = None  # One that would give other bytes.
        self.media_type = ""  # As the server labels it.
        self.paths = ("", "")  # Of the URL that was asked for, and of the one that answered.
        self._location = location
        self._context = context
        self._decoding = decoding
        self._body = ResumingBody(session, location)
        self._head = b""
        self._decoded: ThreadedChunks | None = None
        self._position = 0
        self._reading = ExitStack()

    async def start(self, known: Mapping[str, str], first_bytes: int | None = None) -> bool:
        """False if the content is still the `known` version.

        With `first_bytes`, no more is asked for until they have been read.
        """
        if not await self._body.start(known, first_bytes):
            return False
        response = self._body.response
        self.media_type = response.headers.get("Content-Type", "").partition(";")[0].strip().lower()
        self.paths = split_url(self._location.url).path, split_url(response.url).path
        if response.encodings and not (self._location.own_range and response.status == 206):
            await self._start_decoding(response)
        self.version = self._body.version
        if self._decoded is None:
            self.size, self.takes_ranges = self._body.size, self._body.takes_ranges
        return True

    async def _start_decoding(self, response: Response) -> None:
        while len(self._head) < HEAD_BYTES and (chunk := await self._body.read()):
            self._head += chunk
        names = list(self.paths)
        if self._decoding is Decoding.AUTO:
            names.append(response.file_name)
        layers = layers_to_undo(self._decoding, response.encodings, names, self._head)
        self.other_decoding = Decoding.NEVER if layers else Decoding.ALWAYS
        if layers:
            rest = self._reading.enter_context(read_ahead(self._context.nursery, self._body.read))
            self._decoded = ThreadedChunks(decoded(chain([self._head], rest), layers, self.name))

    async def read(self) -> bytes:
        if self._decoded:
            chunk = await anext(self._decoded, b"")
        else:
            chunk, self._head = self._head or await self._body.read(), b""
        self._position += len(chunk)
        if not chunk:
            self.size, self.version = self._position, self._body.version
        return chunk

    async def aclose(self) -> None:
        self._reading.close()
        await self._body.aclose()


@asynccontextmanager
async def chunks_from(
    session: HttpSession,
    location: Location,
    offset: int,
    size: int | None,
    version: Version | None = None,
) -> AsyncIterator[ThreadedChunks]:
    """One attempt at content that the caller checks, so that any mirror will do."""
    version, context, decoding = version or {}, session.context, Decoding.AUTO
    if not location.own_range:
        headers = {"range": f"bytes={offset}-"} if offset else {}
        async with session.revisit(location, version, lambda _: headers) as response:
            if response.status not in (200, 206, 416):
                raise response.failure()
            if response.status == 416 and size in (
                None,
                offset,
            ):  # A stream broke after its last byte.
                yield ThreadedChunks(iter(()))
                return
            is_part = response.status == 206
            start, _, total = response.content_range() if is_part else (0, 0, response.length)
            is_as_stored = not response.encodings or (size is not None and total == size)
            if is_as_stored and contradicts(version, response) and total not in (None, size):
                raise _changed(location)
            if is_as_stored and response.status != 416 and start <= offset:
                try:
                    yield ThreadedChunks(_skipping(response.blocking_chunks(), offset - start))
                except CorruptError as error:
                    raise (
                        _changed(location) if contradicts(version, response) else error
                    ) from None
                return
            decoding = Decoding.AUTO if None in (size, total) else Decoding.ALWAYS
    async with aclosing(Download(session, location, context, decoding=decoding)) as download:
        await download.start({})
        with read_ahead(context.nursery, download.read) as chunks:
            yield ThreadedChunks(_skipping(chunks, offset))


def _changed(location: Location) -> CasError:
    return CasError(f"{location} has changed; mount it again")


def _skipping(chunks: Iterator[bytes], count: int) -> Iterator[bytes]:
    for chunk in chunks:
        yield chunk[count:]
        count = max(0, count - len(chunk))
