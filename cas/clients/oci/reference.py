"""The text that names an image: in a registry, on the disk or at a URL."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from cas.clients.http.files import PathOrUrl, path_or_url
from cas.clients.http.session import Location
from cas.clients.oci.image import is_digest
from cas.errors import InputError
from cas.util.text import quoted, redacted

DOCKER_HUB = "docker.io"
DEFAULT_TAG = "latest"

_HUB_NAMES = (DOCKER_HUB, "index.docker.io", "registry-1.docker.io")
_HOST = re.compile(r"([a-z0-9]([a-z0-9.-]*[a-z0-9])?|\[[0-9a-f:]+\])(:\d{1,5})?")
_COMPONENT = re.compile(r"[a-z0-9]+((\.|__?|-+)[a-z0-9]+)*")
_TAG = re.compile(r"\w[\w.-]{0,127}", re.ASCII)
_MAX_NAME_LENGTH = 255
_LOOKS_LIKE_A_PATH = re.compile(r"[/~.].*|.*/|[^:@]*\.(tar|tgz|cnb|tar\.\w+)", re.I)
_TRANSPORT = re.compile(r"(?:oci|oci-archive|docker-archive):([^:]+)(?::(.*))?")


class InRegistry(NamedTuple):
    """The name of an image in a registry."""

    registry: str
    repository: str
    tag: str | None
    digest: str | None

    def __str__(self) -> str:
        version = f"@{self.digest}" if self.digest else f":{self.tag or DEFAULT_TAG}"
        return f"{self.registry}/{self.repository}{version}"

    @property
    def host(self) -> str:
        return "registry-1.docker.io" if self.registry == DOCKER_HUB else self.registry


class InFiles(NamedTuple):
    """An image in a layout directory or an archive."""

    place: PathOrUrl
    choice: str | None  # A tag or a digest, where there are several images.


Reference = InRegistry | InFiles


def parse_image_name(text: str) -> InRegistry:
    """By Docker's rules."""
    name, at, digest = text.removeprefix("docker://").partition("@")
    first, slash, rest = name.partition("/")
    has_host = slash and ("." in first or ":" in first or first == "localhost")
    registry, name = (first.lower(), rest) if has_host else (DOCKER_HUB, name)
    repository, colon, tag = name.partition(":")
    if registry in _HUB_NAMES:
        registry = DOCKER_HUB
        repository = repository if "/" in repository else f"library/{repository}"
    if (
        len(repository) + len(registry) > _MAX_NAME_LENGTH
        or not _HOST.fullmatch(registry)
        or not all(map(_COMPONENT.fullmatch, repository.split("/")))
        or (colon and not _TAG.fullmatch(tag))
        or (at and not is_digest(digest))
    ):
        # What comes before an '@' may be a password.
        shown = text if digest.startswith("sha") or not at else f"...@{digest}"
        raise InputError(
            f"{quoted(redacted(shown))} is not an image name such as HOST/NAME:TAG or "
            "HOST/NAME@sha256:HEX, with NAME in lower case"
        )
    return InRegistry(registry, repository, tag or None, digest or None)


def parse_reference(text: str, base: Path | None) -> Reference:
    """Without a `base` for paths, the text comes from a server, and may not name a local file."""
    if text.lower().startswith("urn:"):
        raise InputError(f"{quoted(text)} cannot be looked up; give the name of the image")
    if text.startswith("docker://"):
        return parse_image_name(text)
    address, _, choice = text.partition("#")
    if base is not None and text.startswith("/") and os.path.lexists(text):
        address, choice = text, ""
    elif transport := _TRANSPORT.fullmatch(text):  # As skopeo writes them.
        address, choice = transport[1], transport[2]
    elif "://" not in address and not _LOOKS_LIKE_A_PATH.fullmatch(address):
        return parse_image_name(text)
    place = path_or_url(address, base or Path())
    if base is None and not isinstance(place, Location):
        raise InputError(f"an image from a server cannot refer to the local file {quoted(text)}")
    return InFiles(place, choice or None)
