"""What to fetch, in the Remote Asset API's terms: URIs that mirror each other, and qualifiers."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from urllib.parse import unquote_to_bytes, urlsplit

from cas.errors import InputError
from cas.tree import check_name
from cas.util.text import quoted, redacted, without_user

CHECKSUM = "checksum.sri"
DIRECTORY = "directory"
RESOURCE_TYPE = "resource_type"
BRANCH = "vcs.branch"
COMMIT = "vcs.commit"
CANONICAL_ID = "bazel.canonical_id"
UNPACK = "unpack"
SUBMODULES = "fsmount.submodules"  # Only for our server. With "false", they stay empty.

GIT_TYPE = "application/x-git"
DIRECTORY_TYPE = "inode/directory"

_HEADER, _HEADER_FOR_URI, _AUTH_HEADERS = "http_header:", "http_header_url:", "bazel.auth_headers"
_CREDENTIALS = (_HEADER, _HEADER_FOR_URI, _AUTH_HEADERS)
_PROPOSED_NAMES = {"scm.branch": BRANCH, "git.ref": COMMIT}
_STANDARD = (CHECKSUM, DIRECTORY, RESOURCE_TYPE, BRANCH, COMMIT, CANONICAL_ID, UNPACK)


def is_credential(name: str) -> bool:
    return name.startswith(_CREDENTIALS)


def header_qualifiers(headers: Mapping[str, str]) -> dict[str, str]:
    return {_HEADER + name: value for name, value in headers.items()}


def header_qualifier_for(uris: Sequence[str], index: int, header: str) -> str:
    """Returns the name of the qualifier that gives a header to one of `uris`, and no other."""
    return _HEADER + header if len(uris) == 1 else f"{_HEADER_FOR_URI}{index}:{header}"


def final_name(name: str) -> str:
    return _PROPOSED_NAMES.get(name, name)


def is_commit_id(text: str | None) -> bool:
    return bool(re.fullmatch(r"[0-9a-fA-F]{40}|[0-9a-fA-F]{64}", text or ""))


def pinned(qualifiers: Mapping[str, str], exact: Mapping[str, str]) -> dict[str, str]:
    """Returns `qualifiers` with a commit or a checksum from `exact`, in place of any ref."""
    replaced = (BRANCH, COMMIT) if COMMIT in exact else ()
    return {n: v for n, v in qualifiers.items() if final_name(n) not in replaced} | dict(exact)


def is_supported(name: str) -> bool:
    """By our own sources, which is all that a server has too."""
    return name in _STANDARD or name in _PROPOSED_NAMES or is_credential(name)


def unpacks(qualifiers: Mapping[str, str]) -> bool:
    """Whether they ask to open every archive format, and not only tar and zip."""
    value = qualifiers.get(UNPACK, "false")
    if value.lower() not in ("true", "false"):
        raise InputError(f"the qualifier {quoted(UNPACK)} is true or false, not {quoted(value)}")
    return value.lower() == "true"


@dataclass(frozen=True)
class Asset:
    """What a Fetch or a Push is about."""

    uris: tuple[str, ...] = field(repr=False)
    qualifiers: Mapping[str, str] = field(default_factory=dict, repr=False)
    # Accept nothing that was fetched longer ago than this many seconds.
    max_age: float | None = None

    def __str__(self) -> str:
        return redacted(self.uris[0])

    @property
    def identity(self) -> list[object]:
        """What decides the content. Credentials are left out, so that they can be rotated."""
        deciding = (item for item in self.qualifiers.items() if not is_credential(item[0]))
        return [sorted(map(without_user, self.uris)), sorted(deciding)]

    @property
    def scope(self) -> str:
        """What, beside its URI, tells one download from another."""
        return self.qualifiers.get(CANONICAL_ID, "")

    @property
    def has_origin(self) -> bool:
        """Whether a URI is an address. Under a mere name there is only what was pushed."""
        return any(re.match(r"[^/]*://|[^/:@]+@[^/:]+:", uri) for uri in self.uris)

    @property
    def may_move(self) -> bool:
        """Whether its origin may give something else from one moment to the next."""
        is_fixed = CHECKSUM in self.qualifiers or is_commit_id(self.value(COMMIT))
        return self.has_origin and not is_fixed

    @property
    def names_repository(self) -> bool:
        """Whether the request itself says so. Other HTTP URLs may turn out to be one too."""
        has_ref = self.value(BRANCH) is not None or self.value(COMMIT) is not None
        is_git = self.uris[0].lower().startswith(("git+", "git://", "ssh://"))
        return has_ref or is_git or self.qualifiers.get(RESOURCE_TYPE, "").lower() == GIT_TYPE

    @property
    def names_tree(self) -> bool:
        """Whether it asks for something other than the file at its URI."""
        is_directory = self.qualifiers.get(RESOURCE_TYPE, "").lower() == DIRECTORY_TYPE
        is_git = self.names_repository or file_name_of(self.uris[0]).lower().endswith(b".git")
        return is_git or is_directory or bool(self.qualifiers.get(DIRECTORY))

    def value(self, name: str) -> str | None:
        """A qualifier, under its final name or the one that was proposed for it."""
        names = [name, *(old for old, new in _PROPOSED_NAMES.items() if new == name)]
        values = {self.qualifiers[each] for each in names if each in self.qualifiers}
        if len(values) > 1:
            raise InputError(f"the qualifiers {' and '.join(names)} disagree")
        return values.pop() if values else None

    def headers(self, index: int) -> dict[str, str]:
        """The HTTP headers for the URI at `index`, in each of the ways that Bazel gives them."""
        headers = {}
        for prefix in (_HEADER, f"{_HEADER_FOR_URI}{index}:"):
            for name, value in self.qualifiers.items():
                if name.startswith(prefix):
                    headers[name.removeprefix(prefix).lower()] = value
        try:
            legacy = json.loads(self.qualifiers.get(_AUTH_HEADERS, "{}")).get(self.uris[index], {})
            for name, given in legacy.items():
                headers[name.lower()] = given if isinstance(given, str) else ", ".join(given)
        except (ValueError, AttributeError, TypeError, RecursionError):
            raise InputError(f"{quoted(_AUTH_HEADERS)} is not a JSON object of objects") from None
        return headers


def file_name_of(uri: str) -> bytes:
    """What to call the content if it is a single file."""
    try:
        name = unquote_to_bytes(urlsplit(uri).path.rstrip("/").rpartition("/")[2])
        check_name(name)
    except (ValueError, InputError):
        return b"file"
    return name
