"""An image in the making: reproducible layers and documents, as files in one directory."""

import os
import struct
import tarfile
from collections.abc import Iterable, Iterator, Mapping
from hashlib import sha256
from pathlib import Path
from zlib import crc32

from cas.clients.oci.image import (
    CONFIG,
    GZIP_LAYER,
    MANIFEST,
    MAX_DOCUMENT_BYTES,
    Descriptor,
    sha256_of,
)
from cas.errors import InputError
from cas.util.documents import compact_json

# The instant that the buildpacks tools give to whatever they make.
_EPOCH_SECONDS, _EPOCH = 315532801, "1980-01-01T00:00:01Z"
_TAR_BLOCK = 512
_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
_STORED_BYTES = 0xFFFF

TarFile = tuple[str, int, Iterable[bytes]]  # Path, size and content.


def tar_chunks(files: Iterable[TarFile], mode: int) -> Iterator[bytes]:
    """With an entry for each directory, and nothing that depends on the machine or the time."""
    written = set()
    for path, size, content in files:
        for parent in reversed(Path(path).parents[:-1]):
            if parent not in written:
                written.add(parent)
                yield _tar_header(str(parent), tarfile.DIRTYPE, 0o755, 0)
        yield _tar_header(path, tarfile.REGTYPE, mode, size)
        yield from content
        yield bytes(-size % _TAR_BLOCK)
    yield bytes(2 * _TAR_BLOCK)


def _tar_header(path: str, kind: bytes, mode: int, size: int) -> bytes:
    entry = tarfile.TarInfo(path)
    entry.type, entry.mode, entry.size, entry.mtime = kind, mode, size, _EPOCH_SECONDS
    return entry.tobuf(tarfile.PAX_FORMAT)


def _stored_gzip(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """gzip that does not compress, and so gives the same bytes with every version of zlib.

    A plain tar would too, but tools that copy an image compress those, and change its digest.
    """
    yield _GZIP_HEADER
    pending, checksum, size = b"", 0, 0
    for chunk in chunks:
        checksum, size = crc32(chunk, checksum), size + len(chunk)
        pending += chunk
        whole = len(pending) - len(pending) % _STORED_BYTES
        for start in range(0, whole, _STORED_BYTES):
            yield _stored_block(pending[start : start + _STORED_BYTES], is_last=False)
        pending = pending[whole:]
    yield _stored_block(pending, is_last=True) + struct.pack("<II", checksum, size % 2**32)


def _stored_block(data: bytes, *, is_last: bool) -> bytes:
    return struct.pack("<?HH", is_last, len(data), len(data) ^ 0xFFFF) + data


class Draft:
    """An image that layers are being added to."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._layers: dict[str, Descriptor] = {}
        self.blobs: list[Descriptor] = []  # Once it is finished: what its manifest refers to.

    def path_of(self, blob: Descriptor) -> Path:
        return self.folder / blob.digest

    def add_layer(self, tar: Iterable[bytes]) -> str:
        """Returns its diffID. For worker threads, several at once."""
        plain, stored = sha256(), sha256()

        def hashed() -> Iterator[bytes]:
            for chunk in tar:
                plain.update(chunk)
                yield chunk

        unnamed = self.folder / os.urandom(8).hex()
        with unnamed.open("xb") as file:
            for chunk in _stored_gzip(hashed()):
                stored.update(chunk)
                file.write(chunk)
            layer = Descriptor(GZIP_LAYER, f"sha256:{stored.hexdigest()}", file.tell())
        unnamed.replace(self.path_of(layer))
        diff_id = f"sha256:{plain.hexdigest()}"
        self._layers[diff_id] = layer
        return diff_id

    def finish(self, labels: Mapping[str, str]) -> Descriptor:
        """Returns its manifest, which has the layers in the order of their diffIDs."""
        diff_ids = sorted(self._layers)
        layers = [self._layers[each] for each in diff_ids]
        settings = {
            # Tools insist on a platform, and the machine's own would change the digest.
            "architecture": "amd64",
            "os": "linux",
            "created": _EPOCH,
            "config": {"Labels": labels},
            "rootfs": {"type": "layers", "diff_ids": diff_ids},
        }
        config = self._add_document(CONFIG, settings)
        self.blobs = [*layers, config]
        manifest = {
            "schemaVersion": 2,
            "mediaType": MANIFEST,
            "config": config.as_json(),
            "layers": [layer.as_json() for layer in layers],
        }
        return self._add_document(MANIFEST, manifest)

    def _add_document(self, media_type: str, document: object) -> Descriptor:
        data = compact_json(document).encode()
        if len(data) > MAX_DOCUMENT_BYTES:
            raise InputError(f"the labels would pass the limit of {MAX_DOCUMENT_BYTES:,} bytes")
        descriptor = Descriptor(media_type, sha256_of(data), len(data))
        self.path_of(descriptor).write_bytes(data)
        return descriptor
