"""Writes a finished draft to the disk: into a layout directory, or as a tar of one."""

from collections.abc import Iterator
from pathlib import Path

from cas.clients.oci.draft import Draft, TarFile, tar_chunks
from cas.clients.oci.image import INDEX, MAX_DOCUMENT_BYTES, Descriptor, blob_path
from cas.errors import InputError
from cas.sources.archives.tar import is_tar
from cas.sources.buildpacks.file_image import LAYOUT_VERSION, TAG_ANNOTATION
from cas.util.chunks import path_chunks
from cas.util.documents import compact_json, read_json
from cas.util.durable import replacing, write_whole
from cas.util.locks import locked

_MARKER_NAME, _INDEX_NAME = "oci-layout", "index.json"
_MARKER = compact_json({"imageLayoutVersion": LAYOUT_VERSION}).encode()
_EMPTY_INDEX = {"schemaVersion": 2, "mediaType": INDEX}


def check_destination(path: Path, *, is_archive: bool) -> None:
    """Refuse to replace, or to write among, anything but an earlier image."""
    if not path.parent.is_dir():
        raise InputError(f"the directory {path.parent} does not exist")
    if not path.exists():
        return
    if is_archive:
        head = next(path_chunks(path), b"")
        if head and not (is_tar(head) and head.startswith(_MARKER_NAME.encode() + b"\0")):
            raise InputError(f"{path} exists, and is not an archive that this command wrote")
    elif not path.is_dir() or (any(path.iterdir()) and not (path / _MARKER_NAME).exists()):
        raise InputError(f"{path} exists, and is not an OCI layout")


def _entry(manifest: Descriptor, tag: str) -> dict[str, object]:
    return manifest.as_json() | {"annotations": {TAG_ANNOTATION: tag}}


def save_archive(draft: Draft, manifest: Descriptor, tag: str, path: Path) -> None:
    def files() -> Iterator[TarFile]:
        index = compact_json(_EMPTY_INDEX | {"manifests": [_entry(manifest, tag)]}).encode()
        yield _MARKER_NAME, len(_MARKER), [_MARKER]
        yield _INDEX_NAME, len(index), [index]
        for blob in (manifest, *reversed(draft.blobs)):
            yield blob_path(blob.digest), blob.size, path_chunks(draft.path_of(blob))

    with replacing(path.resolve()) as file:
        file.writelines(tar_chunks(files(), 0o644))


def save_layout(draft: Draft, manifest: Descriptor, tag: str, top: Path) -> None:
    """Images with other tags stay."""
    top.mkdir(exist_ok=True)
    with locked(top / _MARKER_NAME, file_mode=0o666):
        if not (top / _MARKER_NAME).stat().st_size:
            (top / _MARKER_NAME).write_bytes(_MARKER)
        index, others = _EMPTY_INDEX, []
        if (top / _INDEX_NAME).exists():
            earlier = read_json(top / _INDEX_NAME, MAX_DOCUMENT_BYTES)
            index = earlier.values
            others = [
                each.values
                for each in earlier.children("manifests")
                if each.mapping("annotations").get(TAG_ANNOTATION) != tag
            ]
        (top / "blobs/sha256").mkdir(parents=True, exist_ok=True)
        for blob in (*draft.blobs, manifest):
            with replacing(top / blob_path(blob.digest)) as file:
                file.writelines(path_chunks(draft.path_of(blob)))
        index = index | {"manifests": [*others, _entry(manifest, tag)]}
        write_whole(top / _INDEX_NAME, compact_json(index).encode())
