"""What a Fetch or Push request is about, and the keys that its records have."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count

from cas.clients.reapi.protos.asset_pb2 import FetchRequest, PushRequest
from cas.clients.reapi.qualifiers import (
    CHECKSUM,
    DIRECTORY,
    SUBMODULES,
    UNPACK,
    Asset,
    final_name,
    is_credential,
    pinned,
)
from cas.digest import HashFunction
from cas.fetching.context import Statistics
from cas.server.reapi.errors import invalid
from cas.sources.archives.reader import READER_VERSION
from cas.util.text import quoted, redacted, without_user

RECORD_FORMAT = 1

_MAX_URIS, _LONGEST_URI = 64, 8 << 10
_MAX_QUALIFIERS, _LONGEST_QUALIFIER = 1024, 64 << 10
_LABELLED_QUALIFIERS, _LONGEST_IN_A_LABEL = 16, 500


def record_key(*parts: object) -> bytes:
    """With the format in it, so that servers of two versions can share an upstream."""
    return hashlib.sha256(json.dumps([RECORD_FORMAT, *parts], sort_keys=True).encode()).digest()


def uri_hash(uri: str) -> str:
    """Stands for a URI where that is stored, as its query may be a secret."""
    return record_key(without_user(uri)).hex()


def asset_of(request: FetchRequest | PushRequest) -> Asset:
    if not request.uris or not all(request.uris):
        raise invalid("a request needs at least one URI, and none may be empty")
    if len(request.uris) > _MAX_URIS or max(map(len, request.uris)) > _LONGEST_URI:
        raise invalid(f"the limit is {_MAX_URIS} URIs of {_LONGEST_URI:,} characters")
    sizes = [each.ByteSize() for each in request.qualifiers]
    if len(sizes) > _MAX_QUALIFIERS or max(sizes, default=0) > _LONGEST_QUALIFIER:
        raise invalid(f"the limit is {_MAX_QUALIFIERS} qualifiers of {_LONGEST_QUALIFIER:,} bytes")
    qualifiers: dict[str, str] = {}
    for each in request.qualifiers:
        name = final_name(each.name)
        if name in qualifiers and not is_credential(name):
            raise invalid(f"the qualifier {quoted(name)} is given twice")
        # Bazel repeats a header that has several values.
        qualifiers[name] = f"{qualifiers[name]},{each.value}" if name in qualifiers else each.value
    return Asset(tuple(request.uris), qualifiers)


def _fingerprint(uri: str, headers: Mapping[str, str]) -> str:
    """Slow to compute, so that a password is hard to guess from a key."""
    if not headers and without_user(uri) == uri:
        return ""
    secret, salt = json.dumps([uri, headers], sort_keys=True).encode(), without_user(uri).encode()
    return hashlib.scrypt(secret, salt=salt, n=1 << 11, r=8, p=1, dklen=32).hex()


@dataclass(frozen=True)
class Query:
    """One URI of a request."""

    instance: str
    function: HashFunction
    is_directory: bool
    uri: str = field(repr=False)
    qualifiers: Mapping[str, str] = field(repr=False)  # Without credentials.
    headers: Mapping[str, str] = field(repr=False)
    fingerprint: str  # Stands for its credentials, in keys.
    takes_any_push: bool = False  # Whether the age that is asked for applies only to fetches.
    # What origins have sent for it, and for the queries that are made from it.
    traffic: Statistics = field(default_factory=Statistics, compare=False)

    @classmethod
    def all_of(
        cls, asset: Asset, instance: str, function: HashFunction, is_directory: bool
    ) -> Sequence["Query"]:
        plain = {name: value for name, value in asset.qualifiers.items() if not is_credential(name)}
        return [
            cls(instance, function, is_directory, uri, plain, headers, _fingerprint(uri, headers))
            for uri, headers in zip(asset.uris, map(asset.headers, count()), strict=False)
        ]

    @property
    def directory(self) -> str:
        return self.qualifiers.get(DIRECTORY, "")

    @property
    def with_submodules(self) -> bool:
        return self.qualifiers.get(SUBMODULES) != "false"

    def whole(self, *, is_directory: bool) -> "Query":
        """For all of what it selects a directory from."""
        rest = {name: value for name, value in self.qualifiers.items() if name != DIRECTORY}
        return replace(self, is_directory=is_directory, qualifiers=rest)

    def pinned(self, exact: Mapping[str, str]) -> "Query":
        return replace(self, qualifiers=pinned(self.qualifiers, exact))

    def label(self, size: int) -> bytes:
        """Returns what `fsmount store list` shows of a record for it. It has no secret."""
        shown = {
            name[:_LONGEST_IN_A_LABEL]: redacted(value)[:_LONGEST_IN_A_LABEL]
            for name, value in sorted(self.qualifiers.items())[:_LABELLED_QUALIFIERS]
        }
        uri = {"uri": redacted(self.uri)[:_LONGEST_IN_A_LABEL], "uri_hash": uri_hash(self.uri)}
        rest = {"instance": self.instance[:_LONGEST_IN_A_LABEL], "qualifiers": shown, "bytes": size}
        return json.dumps(uri | rest).encode()

    def _key(self, *parts: object) -> bytes:
        uri, deciding = without_user(self.uri), dict(self.qualifiers)
        if not self.is_directory and not self.directory:
            deciding.pop(UNPACK, None)  # A blob is the same either way.
        return record_key(
            self.instance, self.function.name, self.is_directory, uri, deciding, *parts
        )

    @property
    def pushed_key(self) -> bytes:
        return self._key("pushed")

    @property
    def fetched_key(self) -> bytes:
        """Only those who have the same credentials, or the checksum, can arrive at it."""
        return self._key("fetched", "" if CHECKSUM in self.qualifiers else self.fingerprint)

    @property
    def validated_key(self) -> bytes:
        """Of the record that an unchanged origin confirms: no tree that an earlier reader made."""
        if not self.is_directory:
            return self.fetched_key
        return record_key("read", self.fetched_key.hex(), READER_VERSION)

    def commit_key(self, commit: str) -> bytes:
        """Of the tree, whichever ref led to it."""
        tree = replace(self, is_directory=True, qualifiers={DIRECTORY: self.directory})
        parts = () if self.with_submodules else ("without submodules",)
        return tree._key("commit", commit, self.fingerprint, *parts)

    @property
    def repository_key(self) -> bytes:
        """Of what all callers share of a repository, as each has to know git's ids to use it."""
        return record_key(self.instance, self.function.name, without_user(self.uri))

    @property
    def flight_key(self) -> bytes:
        """Always with the credentials, so that nobody fails for another's wrong ones."""
        return self._key("task", self.fingerprint, self.takes_any_push)
