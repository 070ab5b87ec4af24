"""An image in files: an OCI layout or what `docker save` writes, in a directory or an archive."""

import os
import posixpath
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from cas.clients.http.files import FileReader, Work, consume_file
from cas.clients.oci.image import (
    Image,
    ImageStore,
    blob_path,
    by_platform,
    digest_in,
    image_of,
    is_digest,
    sha256_of,
)
from cas.clients.oci.reference import DEFAULT_TAG, InFiles
from cas.errors import InputError, NotFoundError
from cas.fetching.context import FetchContext
from cas.fetching.retry import on_disk
from cas.sources.archives.source import ArchiveSource
from cas.sources.buildpacks.plain_tar import PlainTar
from cas.sources.spec import SourceSpec
from cas.tree import Deferred, Directory, Entry, File, Listing, Symlink
from cas.util.documents import Fields, json_object, parse_json
from cas.util.text import quoted
from cas.util.threads import run_blocking

T = TypeVar("T")

TAG_ANNOTATION = "org.opencontainers.image.ref.name"
LAYOUT_VERSION = "1.0.0"

_MAX_LINKS = 8


class FileImage(ImageStore):
    """An image in files. A blob is named by its digest, or as `docker save` does, by its path."""

    def __init__(self, reference: InFiles, context: FetchContext) -> None:
        self.name = str(reference.place)
        self._place, self._choice = reference
        self._context = context
        self._tar: PlainTar | None = None
        self._archive: Directory | None = None
        self._listings: dict[bytes, Listing] = {}

    async def image(self, *, recall: bool) -> Image:
        place, timeout = self._place, self._context.timeout
        if isinstance(place, Path) and await on_disk(
            (tar := PlainTar(place)).is_readable, timeout, place
        ):
            self._tar = tar
        elif not (isinstance(place, Path) and await on_disk(place.is_dir, timeout, place)):
            text = str(place) if isinstance(place, Path) else place.url
            source = ArchiveSource(SourceSpec(text), self._context.part(text))
            may_recall = recall and source.needs_network
            self._archive = (await (source.recall() if may_recall else source.resolve())).root
        if self._choice and is_digest(self._choice):
            return await self._image_at(self._choice)
        # Docker's own list comes first, as its index can name images that were not saved.
        for name, read in (("manifest.json", self._saved), ("index.json", self._indexed)):
            try:
                data = await self._read(name)
            except NotFoundError:
                continue
            return await read(data, f"{name} in {self.name}")
        raise InputError(f"{self.name} is not an image: it has no index.json or manifest.json")

    async def _indexed(self, data: bytes, where: str) -> Image:
        marker = json_object(await self._read("oci-layout"), f"oci-layout in {self.name}")
        if not (version := marker.required("imageLayoutVersion", str)).startswith("1."):
            marker.refuse(f"its version is {quoted(version)}, and this fsmount reads 1")
        tagged = [
            (each, [each.child("annotations").optional(TAG_ANNOTATION, str) or digest_in(each)])
            for each in json_object(data, where).children("manifests")
        ]
        is_untagged = all(is_digest(tags[0]) for _, tags in tagged)
        has_platforms = is_untagged and any("platform" in each.values for each, _ in tagged)
        chosen = [each for each, _ in tagged] if has_platforms else self._chosen(tagged)
        return await self._image_at(digest_in(by_platform(chosen, self.name)[0]))

    async def _saved(self, data: bytes, where: str) -> Image:
        listed = Fields({"images": parse_json(data, where)}, where).children("images")
        tagged = [(each, list(map(str, each.optional("RepoTags", list) or ()))) for each in listed]
        image = self._chosen(tagged)[0]
        config = await self._read(image.required("Config", str))
        layers = [str(path) for path in image.optional("Layers", list) or ()]
        return image_of(sha256_of(config), json_object(config, f"{where}, Config"), layers)

    def _chosen(self, tagged: Sequence[tuple[Fields, list[str]]]) -> list[Fields]:
        if not tagged:
            raise InputError(f"{self.name} holds no image")
        if self._choice is None and all(tags == tagged[0][1] for _, tags in tagged):
            return [each for each, _ in tagged]
        wanted = self._choice or DEFAULT_TAG
        chosen = [e for e, tags in tagged if any(wanted in (t, t.rpartition(":")[2]) for t in tags)]
        if not chosen:
            offered = ", ".join([quoted(tag) for _, tags in tagged for tag in tags][:8])
            raise InputError(
                f"{self.name} has no image tagged {quoted(wanted)}; add # and one of: {offered}"
            )
        return chosen

    async def consume(self, blob: str, work: Work[T]) -> T:
        path = posixpath.normpath(blob_path(blob) if is_digest(blob) else blob).lstrip("/")
        if path.partition("/")[0] == ".." or not path.isprintable():
            raise InputError(f"{self.name}: {quoted(blob)} is not a path inside the image")
        if self._tar:
            return await run_blocking(self._tar.consume, path, work, abandon=True)
        if self._archive is None:
            assert isinstance(self._place, Path)
            return await FileReader(self._context).consume(self._place / path, work)
        file = await self._find(self._archive, os.fsencode(path))
        return await consume_file(file, work, self._context)

    async def _find(self, root: Directory, path: bytes) -> File:
        for _ in range(_MAX_LINKS):
            entry: Entry | None = root
            for name in path.split(b"/"):
                entry = (
                    (await self._list(entry)).get(name) if isinstance(entry, Directory) else None
                )
            if isinstance(entry, Deferred):
                entry = await entry.resolve()
            if isinstance(entry, File):
                return entry
            if not isinstance(entry, Symlink):  # `docker save` links a layer that repeats.
                break
            path = posixpath.normpath(posixpath.join(posixpath.dirname(path), entry.target))
        raise NotFoundError(f"{self.name} has no file {quoted(path)}")

    async def _list(self, directory: Directory) -> Listing:
        if directory.identity not in self._listings:
            self._listings[directory.identity] = await directory.list()
        return self._listings[directory.identity]
