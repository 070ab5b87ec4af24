"""Pulls an image from a registry, a piece at a time."""

from dataclasses import asdict
from functools import partial
from typing import TypeVar

from cas.cache.roots import RootRecord
from cas.clients.http.files import FileReader, Work
from cas.clients.oci.image import DOCUMENT_TYPES, MAX_DOCUMENT_BYTES, Image, ImageStore, sha256_of
from cas.clients.oci.reference import DEFAULT_TAG, InRegistry
from cas.clients.oci.session import Session
from cas.errors import NotFoundError, OfflineError
from cas.fetching.context import FetchContext
from cas.fetching.retry import StallTimer, retrying

T = TypeVar("T")


class RegistryImage(ImageStore):
    def __init__(self, name: InRegistry, context: FetchContext) -> None:
        self.name = str(name)
        self._reference = name
        self._context = context
        self._session = context.shared(
            (Session, name.registry, name.repository), partial(Session, name, "pull", context)
        )

    def _record(self, digest: str | None) -> RootRecord:
        return RootRecord(
            self._context.cache, "image", str(self._reference._replace(digest=digest))
        )

    async def load(self) -> Image:
        digest, data = self._reference.digest, None
        if (digest or self._context.recalls_roots) and (known := self._record(digest).load()):
            return Image(**known)
        if self._context.offline:
            raise OfflineError(self.name)
        if digest is None:
            data = await self.read_manifest(self._reference.tag or DEFAULT_TAG)
            digest = sha256_of(data)
        known = self._record(digest).load()
        image = Image(**known) if known else await self._image_at(digest, data)
        for each in {self._reference.digest, digest, image.digest}:
            self._record(each).save(asdict(image))
        return image

    async def read_manifest(self, digest: str) -> bytes:
        """A tag will do too."""
        location = await self._session.locate(f"manifests/{digest}")

        async def attempt(timer: StallTimer) -> bytes:
            accepted = {"accept": ", ".join(DOCUMENT_TYPES)}
            async with self._session.request(location, accepted) as response:
                if response.status == 404:
                    raise NotFoundError(f"the registry has no image {self.name}")
                if response.status != 200:
                    raise response.failure()
                return await response.body(MAX_DOCUMENT_BYTES, timer.advance)

        return await retrying(attempt, self._context.timeout, self.name)

    async def consume(self, blob: str, work: Work[T]) -> T:
        if self._context.offline:
            raise OfflineError(f"its layer of {self.name}")
        location = await self._session.locate(f"blobs/{blob}")
        return await FileReader(self._context, self._session).consume(location, work)
