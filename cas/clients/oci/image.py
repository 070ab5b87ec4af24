"""Indexes, manifests and configs, wherever they are stored."""

import platform
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

from cas.clients.http.files import Work
from cas.digest import FUNCTIONS
from cas.errors import InputError
from cas.fetching.checks import Check
from cas.util.chunks import joined
from cas.util.documents import Fields, json_object
from cas.util.text import quoted

T = TypeVar("T")

INDEX = "application/vnd.oci.image.index.v1+json"
MANIFEST = "application/vnd.oci.image.manifest.v1+json"
CONFIG = "application/vnd.oci.image.config.v1+json"
GZIP_LAYER = "application/vnd.oci.image.layer.v1.tar+gzip"
_CONFIG_TYPES = (CONFIG, "application/vnd.docker.container.image.v1+json")
_INDEX_TYPES = (INDEX, "application/vnd.docker.distribution.manifest.list.v2+json")
DOCUMENT_TYPES = (MANIFEST, "application/vnd.docker.distribution.manifest.v2+json", *_INDEX_TYPES)
MAX_DOCUMENT_BYTES = 32 << 20

_MAX_INDEXES = 8
_DIGEST = re.compile(r"sha256:[0-9a-f]{64}|sha384:[0-9a-f]{96}|sha512:[0-9a-f]{128}")
_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64", "armv7l": "arm", "i686": "386"}


def is_digest(text: str) -> bool:
    return _DIGEST.fullmatch(text) is not None


def parse_digest(text: object, where: str) -> str:
    """As ALGORITHM:HEX in lower case. Bare hex is SHA-256."""
    digest = str(text).strip().lower()
    digest = digest if ":" in digest else f"sha256:{digest}"
    if not is_digest(digest):
        raise InputError(
            f"{where}: {quoted(str(text))} is not a digest such as sha256: and 64 hex digits"
        )
    return digest


def sha256_of(data: bytes) -> str:
    return f"sha256:{FUNCTIONS['sha256'].digest_of(data).hash.hex()}"


def digest_check(digest: str) -> Check:
    algorithm, _, hex_hash = digest.partition(":")
    return Check("digest", FUNCTIONS[algorithm].new(), bytes.fromhex(hex_hash), f"{algorithm}:")


def blob_path(digest: str) -> str:
    """In a layout."""
    return f"blobs/{digest.replace(':', '/')}"


class Descriptor(NamedTuple):
    """How one document of an image refers to another, or to a layer."""

    media_type: str
    digest: str
    size: int

    def as_json(self) -> dict[str, object]:
        return {"mediaType": self.media_type, "digest": self.digest, "size": self.size}


@dataclass(frozen=True)
class Image:
    """As much of a manifest and a config as we need."""

    digest: str  # Of its manifest, or of its config if it has none.
    labels: dict[str, str]
    layers: dict[str, str]  # By diffID, what its store calls each.


class ImageStore(ABC):
    """Where one image is kept: a registry, or files."""

    name: str

    @abstractmethod
    async def image(self, *, recall: bool) -> Image:
        """With `recall`, as it was last known."""

    @abstractmethod
    async def consume(self, blob: str, work: Work[T]) -> T:
        """Give `work` a layer or a config, unchecked and as it is stored."""

    async def read_manifest(self, digest: str) -> bytes:
        return await self._read(digest)

    async def _read(self, blob: str) -> bytes:
        return await self.consume(blob, partial(joined, MAX_DOCUMENT_BYTES, f"{self.name}: {blob}"))

    def _parse(self, data: bytes, digest: str, kind: str) -> Fields:
        where = f"the {kind} of {self.name}"
        return json_object(b"".join(digest_check(digest).verified([data], where)), where)

    async def _image_at(self, digest: str, data: bytes | None = None) -> Image:
        """`digest` is that of a manifest or an index, and `data` that document, if at hand."""
        others: list[Fields] = []
        for _ in range(_MAX_INDEXES):
            manifest = self._parse(data or await self.read_manifest(digest), digest, "manifest")
            if "manifests" not in manifest.values:
                break
            # An index that names no platform may turn out to have nothing better than its siblings.
            best, *others = by_platform([*manifest.children("manifests"), *others], self.name)
            digest, data, others = digest_in(best), None, [] if best.mapping("platform") else others
        else:
            raise InputError(f"{self.name} has {_MAX_INDEXES} or more nested indexes")
        if manifest.optional("schemaVersion", int) != 2:
            manifest.refuse("only schemaVersion 2 is supported")
        config = digest_in(manifest.child("config"))
        layers = [digest_in(layer) for layer in manifest.children("layers")]
        return image_of(digest, self._parse(await self._read(config), config, "config"), layers)


def digest_in(descriptor: Fields) -> str:
    return parse_digest(descriptor.required("digest", str), descriptor.where)


def image_of(digest: str, config: Fields, layers: Sequence[str]) -> Image:
    diff_ids = config.child("rootfs").optional("diff_ids", list) or []
    if len(diff_ids) != len(layers):
        config.refuse(f"it has {len(diff_ids)} diffIDs for {len(layers)} layers")
    labels = config.child("config").child("Labels")
    return Image(
        digest,
        {name: labels.optional(name, str) or "" for name in labels.values},
        {parse_digest(i, config.where): blob for i, blob in zip(diff_ids, layers, strict=True)},
    )


def by_platform(descriptors: Sequence[Fields], name: str) -> list[Fields]:
    """Ours first, but any image will do: what we read from one is seldom bound to a processor."""
    machine = _ARCHITECTURES.get(platform.machine(), platform.machine())

    def distance(descriptor: Fields) -> tuple[bool, ...]:
        given = descriptor.mapping("platform")
        return (
            descriptor.optional("artifactType", str) not in (None, *_CONFIG_TYPES),  # A signature.
            given.get("os", "linux") != "linux",
            given.get("architecture", machine) != machine,
            "architecture" not in given,
            not given and descriptor.optional("mediaType", str) not in _INDEX_TYPES,
        )

    images = [
        each
        for each in descriptors
        if each.optional("mediaType", str) in (None, *DOCUMENT_TYPES)
        and each.mapping("platform").get("os") != "unknown"  # An attestation.
    ]
    if not images:
        raise InputError(f"{name} holds no image")
    return sorted(images, key=distance)
