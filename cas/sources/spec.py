"""A source as the user gave it. Light to import, as every command needs it."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from cas.clients.reapi.qualifiers import Asset, header_qualifiers, is_credential
from cas.clients.reapi.remote import Remote
from cas.sources.registry import BY_SCHEME
from cas.util.text import redacted

DEFAULT_FETCH_TIMEOUT = 600.0
DIGESTS_NAME = "cas"  # Of the directory in which any digest is a path.
# What may stand before a local path, and what may not be one.
_PATH_SCHEMES = [f"{scheme}:" for scheme, kind in BY_SCHEME.items() if kind.takes_path]
_BEFORE_A_PATH = re.compile(rf"({'|'.join(_PATH_SCHEMES)}|git\+)?", re.I)
_NOT_A_PATH = re.compile(r"[^/]*:")
_IMAGE_PATH = re.compile(r"(?:oci|oci-archive|docker-archive):([^:]+)|([^#]+)")


@dataclass(frozen=True)
class SourceSpec:
    """The text of a source, and its options."""

    text: str = field(repr=False)
    remote: Remote | None = None
    mirrors: tuple[str, ...] = field(default=(), repr=False)
    qualifiers: Mapping[str, str] = field(default_factory=dict, repr=False)
    max_age: float | None = None
    digest_function: str | None = None
    fetch_timeout: float = DEFAULT_FETCH_TIMEOUT
    # Ask the origin again when it is used after this many seconds.
    max_staleness: float | None = None
    written: str | None = field(default=None, repr=False)  # `text` before it was anchored.
    is_covered: bool = False  # Its path is beneath the mount point, which is about to hide it.

    def __str__(self) -> str:
        return redacted(self.text)

    @property
    def scheme(self) -> str:
        scheme, colon, _ = self.text.partition(":")
        return scheme.lower() if colon else ""

    @property
    def rest(self) -> str:
        """What follows the scheme."""
        return self.text.partition(":")[2]

    @property
    def asset(self) -> Asset:
        return Asset((self.text, *self.mirrors), self.qualifiers, self.max_age)

    def addresses(self) -> list["SourceSpec"]:
        """It and each mirror as a source by itself, with the headers that are meant for that."""
        asset, specs = self.asset, []
        common = {name: v for name, v in self.qualifiers.items() if not is_credential(name)}
        for index, uri in enumerate(asset.uris):
            qualifiers = common | header_qualifiers(asset.headers(index))
            specs.append(replace(self, text=uri, mirrors=(), qualifiers=qualifiers))
        return specs

    @property
    def has_secret(self) -> bool:
        has_headers = any(map(is_credential, self.qualifiers)) or (
            self.remote and (self.remote.headers or self.remote.asset_service.headers)
        )
        return bool(has_headers) or any(uri != redacted(uri) for uri in self.asset.uris)

    @property
    def suits_a_remote(self) -> bool:
        if kind := BY_SCHEME.get(self.scheme):
            return kind.takes_remote
        is_own_kind = self.scheme == "file" or self.scheme.startswith("git+")
        return bool(_NOT_A_PATH.match(self.text)) and not is_own_kind

    @property
    def local_path(self) -> Path | None:
        """Of an anchored source."""
        rest = _BEFORE_A_PATH.sub("", self.text, 1)
        return Path(rest) if rest.startswith("/") and not self.remote else None

    def anchored(self, base: Path) -> "SourceSpec":
        """With its paths made absolute, as it may be opened again from anywhere."""
        if self.remote:
            return self
        mirrors = tuple(_anchored(mirror, base) for mirror in self.mirrors)
        return replace(self, text=_anchored(self.text, base), mirrors=mirrors, written=self.text)


def _anchored(text: str, base: Path) -> str:
    rest = _BEFORE_A_PATH.sub("", text, 1)
    prefix, path = text.removesuffix(rest), base / os.path.expanduser(rest)
    if prefix.lower() == "cnb:" and not os.path.lexists(path):
        return prefix + ",".join(_anchored_image(each.strip(), base) for each in rest.split(","))
    if not rest or (_NOT_A_PATH.match(rest) and not os.path.lexists(path)):
        return text
    # The last name stays as it is: that of a link says what to call a single file.
    return prefix + os.path.normpath(os.path.join(os.path.realpath(path.parent), path.name))


def _anchored_image(text: str, base: Path) -> str:
    match = _IMAGE_PATH.match(text)
    if not match or not os.path.lexists(path := base / os.path.expanduser(match[1] or match[2])):
        return text
    return f"{text[: match.start(match.lastindex or 0)]}{path}{text[match.end() :]}"
