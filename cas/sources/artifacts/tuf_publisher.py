"""Signs artifact_groups.json into a TUF repository in a directory, and makes one if need be."""

import logging
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from tuf.api.exceptions import BadVersionNumberError, RepositoryError
from tuf.api.metadata import Metadata, MetaFile, Root, Snapshot, TargetFile, Targets, Timestamp

from cas.errors import InputError
from cas.sources.artifacts.groups import FILE_NAME
from cas.sources.artifacts.stores import TUF_TARGETS
from cas.sources.artifacts.tuf_keys import Keys, own_key
from cas.util.durable import write_whole

log = logging.getLogger(__name__)

_ROOT_LIFETIME = timedelta(days=3650)
_ONLINE_ROLES = ("targets", "snapshot", "timestamp")
_VERSIONS_KEPT = 8  # For readers that are half way through an older one.


class TufPublisher:
    """The caller holds the store's lock. What timestamp.json leads to is the store's state."""

    def __init__(self, top: Path, keys: Path, lifetime: float) -> None:
        if keys.resolve().is_relative_to(top.resolve()):
            raise InputError(f"{keys} is inside the store, where anyone could download the keys")
        self._top = top
        self._now = datetime.now(UTC).replace(microsecond=0)
        self._expires = self._now + timedelta(seconds=int(lifetime))
        self._targets, self._snapshot, self._timestamp = Targets(), Snapshot(), Timestamp()
        self._is_new = not (top / "timestamp.json").exists()
        self.groups: bytes | None = None
        try:
            self._root = self._newest_root() or self._new_root(keys)
            self._keys = Keys(keys)
            if not self._is_new:
                self._load()
        except RepositoryError as error:
            raise InputError(f"not signing {top}, whose TUF files are damaged: {error}") from None
        self._signers = {role: self._keys.signers_for(self._root, role) for role in _ONLINE_ROLES}
        if self._root.is_expired():
            log.warning("the root of %s has expired; nobody can read it until that is renewed", top)

    def _newest_root(self) -> Root | None:
        prefixes = (path.name.partition(".")[0] for path in self._top.glob("*.root.json"))
        newest = max((int(prefix) for prefix in prefixes if prefix.isdecimal()), default=0)
        path = self._top / (f"{newest}.root.json" if newest else "root.json")
        if self._is_new and not path.exists():
            return None
        return Metadata[Root].from_bytes(path.read_bytes()).signed

    def _new_root(self, keys: Path) -> Root:
        root = Root(expires=self._now + _ROOT_LIFETIME, consistent_snapshot=True)
        for role in ("root", *_ONLINE_ROLES):
            root.add_key(own_key(keys, role).public_key, role)
        metadata = Metadata(root)
        metadata.sign(own_key(keys, "root"))
        for name in ("root.json", "1.root.json"):
            write_whole(self._top / name, metadata.to_bytes())
        return root

    def _load(self) -> None:
        """Checks every signature, or a file that was edited or swapped would now get signed."""
        self._timestamp = self._read("timestamp", None)
        self._snapshot = self._read("snapshot", self._timestamp.snapshot_meta.version)
        self._targets = self._read("targets", self._snapshot.meta["targets.json"].version)
        if target := self._targets.targets.get(FILE_NAME):
            name = target.get_prefixed_paths()[0] if self._root.consistent_snapshot else FILE_NAME
            self.groups = (self._top / TUF_TARGETS / name).read_bytes()
            target.verify_length_and_hashes(self.groups)

    def _read(self, role: str, version: int | None) -> Any:
        prefix = f"{version}." if version and self._root.consistent_snapshot else ""
        metadata = Metadata[Any].from_bytes((self._top / f"{prefix}{role}.json").read_bytes())
        # After a rotation, the root no longer accepts what the old key signed.
        if not self._keys.have_signed(metadata):
            self._root.verify_delegate(role, metadata.signed_bytes, metadata.signatures)
        # A newer one is from an upload that was cut short.
        if version and metadata.signed.version < version:
            raise BadVersionNumberError(f"{prefix}{role}.json is older than version {version}")
        return metadata.signed

    def publish(self, groups: bytes) -> None:
        target = self._targets.targets[FILE_NAME] = TargetFile.from_data(FILE_NAME, groups)
        targets = self._sign(self._targets)
        self._snapshot.meta["targets.json"] = _describe(self._targets.version, targets)
        snapshot = self._sign(self._snapshot)
        self._timestamp.snapshot_meta = _describe(self._snapshot.version, snapshot)
        commit = {"timestamp.json": self._sign(self._timestamp)}
        # `ffx pdk` reads the groups by their plain name, whatever the root says.
        plain = {
            f"{TUF_TARGETS}/{FILE_NAME}": groups,
            "targets.json": targets,
            "snapshot.json": snapshot,
        }
        versioned = {
            f"{TUF_TARGETS}/{target.get_prefixed_paths()[0]}": groups,
            f"{self._targets.version}.targets.json": targets,
            f"{self._snapshot.version}.snapshot.json": snapshot,
        }
        files = versioned | commit | plain if self._root.consistent_snapshot else plain | commit
        (self._top / TUF_TARGETS).mkdir(exist_ok=True)
        for name, data in files.items():
            write_whole(self._top / name, data)
        self._prune()

    def _sign(self, signed: Targets | Snapshot | Timestamp) -> bytes:
        signed.version += not self._is_new
        signed.expires = self._expires
        metadata = Metadata[Any](signed)
        for signer in self._signers[signed.type]:
            metadata.sign(signer, append=True)
        return metadata.to_bytes()

    def _prune(self) -> None:
        """Each version has its own copy of all the groups, so they would grow quadratically."""
        old = self._targets.version - _VERSIONS_KEPT
        with suppress(FileNotFoundError, KeyError, RepositoryError):
            dropped, kept = (self._read("targets", v).targets[FILE_NAME] for v in (old, old + 1))
            if dropped != kept:  # A renewal leaves the groups as they were.
                for name in dropped.get_prefixed_paths():
                    (self._top / TUF_TARGETS / name).unlink()
            (self._top / f"{old}.targets.json").unlink()
            (self._top / f"{self._snapshot.version - _VERSIONS_KEPT}.snapshot.json").unlink()


def _describe(version: int, data: bytes) -> MetaFile:
    return MetaFile.from_data(version, data, ["sha256"])
