"""What a Fetch or Push request is about, and the keys that its records have."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from cas.digest import HashFunction
from cas.qualifiers import CHECKSUM, DIRECTORY, Asset, final_name, is_credential
from cas.reapi.protos.asset_pb2 import FetchRequest, PushRequest
from cas.server.reapi.errors import invalid
from cas.text import quoted, without_user

RECORD_FORMAT = 1

_MAX_URIS, _MAX_QUALIFIERS, _MAX_TEXT = 64, 1024, 64 << 10


def record_key(*parts: object) -> bytes:
    """With the format in it, so that servers of two versions can share an upstream."""
    return hashlib.sha256(json.dumps([RECORD_FORMAT, *parts], sort_keys=True).encode()).digest()


def asset_of(request: FetchRequest | PushRequest) -> Asset:
    if not request.uris or not all(request.uris):
        raise invalid("a request needs at least one URI, and none may be empty")
    texts = (*request.uris, *(each.name + each.value for each in request.qualifiers))
    if (
        len(request.uris) > _MAX_URIS
        or len(request.qualifiers) > _MAX_QUALIFIERS
        or max(map(len, texts)) > _MAX_TEXT
    ):
        raise invalid(
            f"the limits are {_MAX_URIS} URIs and {_MAX_QUALIFIERS} qualifiers, "
            f"of {_MAX_TEXT:,} characters each"
        )
    qualifiers: dict[str, str] = {}
    for each in request.qualifiers:
        name = final_name(each.name)
        if name in qualifiers and not is_credential(name):
            raise invalid(f"the qualifier {quoted(name)} is given twice")
        # Bazel repeats a header that has several values.
        qualifiers[name] = f"{qualifiers[name]},{each.value}" if name in qualifiers else each.value
    return Asset(tuple(request.uris), qualifiers)


@dataclass(frozen=True)
class Query:
    """One URI of a request."""

    instance: str
    function: HashFunction
    is_directory: bool
    uri: str = field(repr=False)
    qualifiers: Mapping[str, str] = field(repr=False)  # Without credentials.
    headers: Mapping[str, str] = field(repr=False)

    @classmethod
    def all_of(
        cls, asset: Asset, instance: str, function: HashFunction, is_directory: bool
    ) -> Sequence["Query"]:
        plain = {name: value for name, value in asset.qualifiers.items() if not is_credential(name)}
        return [
            cls(instance, function, is_directory, uri, plain, asset.headers(index))
            for index, uri in enumerate(asset.uris)
        ]

    @property
    def directory(self) -> str:
        return self.qualifiers.get(DIRECTORY, "")

    def whole(self, *, is_directory: bool) -> "Query":
        """For all of what it selects a directory from."""
        rest = {name: value for name, value in self.qualifiers.items() if name != DIRECTORY}
        return replace(self, is_directory=is_directory, qualifiers=rest)

    def with_checksum(self, checksum: str) -> "Query":
        return replace(self, qualifiers={**self.qualifiers, CHECKSUM: checksum})

    @property
    def has_credentials(self) -> bool:
        return bool(self.headers) or without_user(self.uri) != self.uri

    @cached_property
    def fingerprint(self) -> str:
        """Stands for its credentials. Slow to compute, so that a password is hard to guess."""
        if not self.has_credentials:
            return ""
        secret = json.dumps([self.uri, self.headers], sort_keys=True).encode()
        salt = without_user(self.uri).encode()
        return hashlib.scrypt(secret, salt=salt, n=1 << 11, r=8, p=1, dklen=32).hex()

    def _key(self, *parts: object) -> bytes:
        uri = without_user(self.uri)
        return record_key(
            self.instance, self.function.name, self.is_directory, uri, self.qualifiers, *parts
        )

    @property
    def pushed_key(self) -> bytes:
        return self._key("pushed")

    @property
    def fetched_key(self) -> bytes:
        """Only those who have the same credentials, or the checksum, can arrive at it."""
        return self._key("fetched", "" if CHECKSUM in self.qualifiers else self.fingerprint)

    @property
    def flight_key(self) -> bytes:
        """Always with the credentials, so that nobody fails for another's wrong ones."""
        return self._key("flight", self.fingerprint)
