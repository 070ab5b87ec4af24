"""What to fetch, in the Remote Asset API's terms: URIs that mirror each other, and qualifiers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import unquote_to_bytes, urlsplit

from cas.errors import InputError
from cas.text import redacted, without_user
from cas.tree import check_name

_CREDENTIALS = ("http_header:", "http_header_url:", "bazel.auth_headers")


@dataclass(frozen=True)
class Asset:
    uris: tuple[str, ...] = field(repr=False)
    qualifiers: Mapping[str, str] = field(default_factory=dict, repr=False)
    # Accept nothing that was fetched longer ago than this many seconds.
    max_age: float | None = None

    def __str__(self) -> str:
        return redacted(self.uris[0])

    @property
    def identity(self) -> list[object]:
        """What decides the content. Credentials are left out, so that they can be rotated."""
        deciding = (
            item for item in self.qualifiers.items() if not item[0].startswith(_CREDENTIALS)
        )
        return [sorted(map(without_user, self.uris)), sorted(deciding)]

    @property
    def file_name(self) -> bytes:
        """What to call the content if it is a single file."""
        try:
            path = urlsplit(self.uris[0]).path
            name = unquote_to_bytes(path.rstrip("/").rpartition("/")[2])
            check_name(name)
        except (ValueError, InputError):
            return b"file"
        return name
