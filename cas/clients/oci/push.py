"""Pushes a finished draft to a registry: the blobs that it lacks, and then the manifest."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from urllib.parse import urljoin

import trio

from cas.clients.http.client import Body
from cas.clients.http.session import Location
from cas.clients.oci.draft import Draft
from cas.clients.oci.image import Descriptor
from cas.clients.oci.reference import DEFAULT_TAG, InRegistry
from cas.clients.oci.session import Session, failure_of
from cas.errors import CasError, NotFoundError, UnavailableError
from cas.fetching.context import FetchContext
from cas.fetching.retry import StallTimer, retrying
from cas.util.chunks import path_chunks
from cas.util.tasks import run_all
from cas.util.urls import split_url

_UPLOADS_AT_ONCE = 4
_MAX_REPLY_BYTES = 1 << 20


class _FileBody:
    """A request's body, which starts afresh whenever it is sent."""

    def __init__(self, path: Path, timer: StallTimer) -> None:
        self._path = path
        self._timer = timer
        self._token = trio.lowlevel.current_trio_token()

    def __iter__(self) -> Iterator[bytes]:
        for number, chunk in enumerate(path_chunks(self._path)):
            self._token.run_sync_soon(self._timer.reached, number)
            yield chunk


class Push:
    """The upload of one image."""

    def __init__(self, name: InRegistry, draft: Draft, context: FetchContext) -> None:
        self._name = name
        self._draft = draft
        self._context = context
        self._session = Session(name, "pull,push", context)
        self._retrying = partial(retrying, timeout=context.timeout, name=name.registry)

    async def run(self, manifest: Descriptor) -> None:
        location = await self._session.locate(f"manifests/{self._name.tag or DEFAULT_TAG}")
        blobs = self._draft.blobs
        with self._context.progress(str(self._name), sum(b.size for b in blobs)) as advance:
            uploads = (partial(self._retrying, partial(self._upload, b, advance)) for b in blobs)
            await run_all(uploads, _UPLOADS_AT_ONCE)
        await self._retrying(partial(self._put, location, manifest, manifest.media_type))

    async def _upload(
        self, blob: Descriptor, advance: Callable[[int], None], timer: StallTimer
    ) -> None:
        location = await self._session.locate(f"blobs/{blob.digest}")
        async with self._session.request(location, method="HEAD") as response:
            await response.body(0)
        timer.reached(0, "HEAD")
        if response.status != 200:
            target = await self._start_upload(blob)
            timer.reached(0, "POST")
            try:
                await self._put(target, blob, "application/octet-stream", timer)
            except NotFoundError as error:  # The registry has restarted, or dropped the upload.
                raise UnavailableError(str(error)) from None
        advance(blob.size)

    async def _start_upload(self, blob: Descriptor) -> Location:
        start = await self._session.locate("blobs/uploads/")
        if not (place := await self._send("POST", start, {"content-length": "0"}, b"")):
            raise CasError(f"{self._name.registry} does not say where to upload to")
        url = urljoin(start.url, place)
        if split_url(url).scheme not in ("https", split_url(start.url).scheme):
            raise CasError(f"{self._name.registry} asks for an upload without HTTPS")
        return Location(f"{url}{'&' if '?' in url else '?'}digest={blob.digest}")

    async def _put(self, to: Location, blob: Descriptor, kind: str, timer: StallTimer) -> None:
        headers = {"content-type": kind, "content-length": str(blob.size)}
        await self._send("PUT", to, headers, _FileBody(self._draft.path_of(blob), timer))

    async def _send(self, method: str, to: Location, headers: dict[str, str], body: Body) -> str:
        """Returns the reply's Location."""
        async with self._session.request(to, headers, method=method, body=body) as response:
            if response.status not in (200, 201, 202):
                raise await failure_of(response)
            await response.body(_MAX_REPLY_BYTES)
        return str(response.headers.get("Location", ""))
