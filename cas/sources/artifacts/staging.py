"""Finds the blobs of what is to be uploaded, and copies them into a store."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from cas.errors import InputError, NotFoundError
from cas.sources.artifacts.blobs import REQUESTS_AT_ONCE, blobs_of_package
from cas.sources.artifacts.far import MAGIC
from cas.sources.artifacts.merkle import merkle_check, merkle_root, parse_root
from cas.sources.artifacts.package import MAX_META_FAR_BYTES, build_meta_far
from cas.util.chunks import joined, path_chunks
from cas.util.deep_paths import call_at, paths_below
from cas.util.documents import read_json
from cas.util.durable import replacing
from cas.util.tasks import run_all
from cas.util.threads import run_blocking

_MAX_MANIFEST_BYTES = 64 << 20


def has_blob(folder: Path, root: str) -> bool:
    """Whether it is there, and undamaged."""
    with suppress(NotFoundError):
        return merkle_root(path_chunks(folder / root)) == root
    return False


def write_blob(folder: Path, root: str, chunks: Iterable[bytes]) -> None:
    with replacing(folder / root) as file:
        file.writelines(chunks)


class Staging:
    """The blobs of one upload, and where each is. What adds one returns its merkle root."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self._folders = list(folders)  # Where blobs may lie under their merkle roots.
        self._sources: dict[str, Path | bytes] = {}

    def add_file(self, path: Path) -> str:
        root = merkle_root(path_chunks(path))
        self._sources[root] = path
        return root

    async def add_package(self, name: str, path: Path) -> str:
        root = await run_blocking(self._add_meta_far, name, path, abandon=True)
        blobs = await blobs_of_package(root, self._read_meta_far)
        await run_blocking(lambda: [self._source_of(each) for each in blobs], abandon=True)
        return root

    def _add_meta_far(self, name: str, path: Path) -> str:
        if path.is_dir():
            return self._add_directory(name, path)
        head = next(path_chunks(path), b"")
        if head.startswith(MAGIC):
            self._folders += [path.parent, path.parent / "blobs"]
            return self.add_file(path)
        if b"{" not in head[:100]:
            raise InputError(f"{path} is neither a directory, a meta.far nor a package manifest")
        return self._add_manifest(path, set())

    def _add_directory(self, name: str, top: Path) -> str:
        meta, contents = {}, {}
        for path in _files_below(top):
            relative = os.fsencode(path.relative_to(top))
            if relative.startswith(b"meta/"):
                meta[relative] = joined(MAX_META_FAR_BYTES, str(path), path_chunks(path))
            else:
                contents[relative] = self.add_file(path)
        meta_far = build_meta_far(name.removesuffix("/0").rpartition("/")[2], meta, contents)
        root = merkle_root([meta_far])
        self._sources[root] = meta_far
        return root

    def _add_manifest(self, path: Path, seen: set[Path]) -> str:
        """A package_manifest.json, as Fuchsia's build writes it."""
        manifest = read_json(path, _MAX_MANIFEST_BYTES)
        base = path.parent if manifest.optional("blob_sources_relative", str) == "file" else Path()
        roots = {}
        for blob in manifest.children("blobs"):
            root = parse_root(blob.values.get("merkle"), blob.where)
            roots[blob.required("path", str)] = root
            self._sources[root] = base / blob.required("source_path", str)
        seen.add(path.resolve())
        for subpackage in manifest.children("subpackages"):
            if (other := base / subpackage.required("manifest_path", str)).resolve() not in seen:
                self._add_manifest(other, seen)
        return roots.get("meta/") or manifest.refuse("it lists no blob with the path 'meta/'")

    def _source_of(self, root: str) -> Path | bytes:
        if root not in self._sources:
            found = next((f / root for f in self._folders if (f / root).exists()), None)
            if found is None:
                raise NotFoundError(f"its blob {root} is missing; say where it is with --blobs")
            self._sources[root] = found
        return self._sources[root]

    def _chunks(self, root: str) -> Iterator[bytes]:
        source = self._source_of(root)
        if isinstance(source, bytes):
            return iter([source])
        return merkle_check(root).verified(path_chunks(source), source)

    async def _read_meta_far(self, root: str) -> bytes:
        return await run_blocking(lambda: joined(MAX_META_FAR_BYTES, root, self._chunks(root)))

    async def copy_to(self, folder: Path) -> None:
        def copy(root: str) -> None:
            if not has_blob(folder, root):
                write_blob(folder, root, self._chunks(root))

        await run_blocking(partial(folder.mkdir, exist_ok=True))
        jobs = (partial(run_blocking, partial(copy, root)) for root in self._sources)
        await run_all(jobs, REQUESTS_AT_ONCE)


def _files_below(top: Path) -> Iterator[Path]:
    """A package has no links, so one to a file stands for that file."""
    for name, is_directory in paths_below(top):
        path = Path(os.fsdecode(name))
        if not is_directory and call_at(os.path.isdir, path):
            raise InputError(f"{path} is a link to a directory, which a package cannot hold")
        if not is_directory:
            yield path
