"""Pulls an image from a registry, a piece at a time."""

from dataclasses import asdict
from functools import partial
from typing import TypeVar

from cas.clients.http.files import FileReader, Work
from cas.clients.oci.image import (
    DOCUMENT_TYPES,
    MAX_DOCUMENT_BYTES,
    Image,
    ImageStore,
    digest_check,
    is_digest,
    sha256_of,
)
from cas.clients.oci.reference import DEFAULT_TAG, InRegistry
from cas.clients.oci.session import Session, failure_of
from cas.errors import NotFoundError, OfflineError
from cas.fetching.context import FetchContext
from cas.fetching.last_known import Record, Recorded
from cas.fetching.retry import StallTimer, retrying

T = TypeVar("T")


class RegistryImage(ImageStore, Recorded[Image]):
    """An image by its tag or its digest."""

    def __init__(self, name: InRegistry, context: FetchContext) -> None:
        self.name = str(name)
        self.key = "image", self.name
        self.context = context
        self._reference = name
        self._session = context.shared(
            (Session, name.registry, name.repository), partial(Session, name, "pull", context)
        )

    async def image(self, *, recall: bool) -> Image:
        return await (self.recall() if recall else self.resolve())

    def is_current(self, known: Record) -> bool:
        return self._reference.digest is not None

    async def open(self, record: Record) -> Image:
        image = Image(**record)
        exact = self._at(image.digest)  # By which a lock file asks for it, so a pin needs it too.
        if exact.load(self.context.cache) is None:
            exact.save(record)
        return image

    async def ask(self, known: Record | None) -> tuple[Record, Image]:
        digest, data = self._reference.digest, None
        if digest is None:
            data = await self.read_manifest(self._reference.tag or DEFAULT_TAG)
            digest = sha256_of(data)
        known = self._at(digest).load(self.context.cache)
        image = Image(**known) if known else await self._image_at(digest, data)
        self._at(digest).save(record := asdict(image))
        return record, await self.open(record)

    def _at(self, digest: str) -> "RegistryImage":
        return RegistryImage(self._reference._replace(digest=digest), self.context)

    async def read_manifest(self, digest: str) -> bytes:
        """A tag will do too."""
        location = await self._session.locate(f"manifests/{digest}")

        async def attempt(timer: StallTimer) -> bytes:
            accepted = {"accept": ", ".join(DOCUMENT_TYPES)}
            async with self._session.request(location, accepted) as response:
                if response.status == 404:
                    raise NotFoundError(f"the registry has no image {self.name}")
                if response.status != 200:
                    raise await failure_of(response)
                data = await response.body(MAX_DOCUMENT_BYTES, timer.advance)
            # All that there is to check a tag's manifest by. That of schema 1 omits its signature.
            stated = response.headers.get("Docker-Content-Digest", "")
            if is_digest(stated) and "prettyjws" not in response.headers.get("Content-Type", ""):
                return b"".join(
                    digest_check(stated).verified([data], f"the manifest of {self.name}")
                )
            return data

        return await retrying(attempt, self.context.timeout, self.name)

    async def consume(self, blob: str, work: Work[T]) -> T:
        if self.context.offline:
            raise OfflineError(f"its layer of {self.name}")
        location = await self._session.locate(f"blobs/{blob}")
        return await FileReader(self.context, self._session).consume(location, work)
