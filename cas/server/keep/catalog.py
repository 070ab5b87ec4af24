"""Collections: a JSON file for each record, and a file for each manifest. Blocks on the disk."""

import json
import secrets
import string
import threading
from datetime import UTC, datetime
from pathlib import Path

from cas.clients.arvados.api import Record
from cas.clients.arvados.locator import format_locator
from cas.digest import MD5
from cas.errors import InputError
from cas.server.keep.discovery import CLUSTER_ID
from cas.server.keep.web import RefusalError
from cas.util.durable import sync_directory, write_whole
from cas.util.private import private_directory
from cas.util.text import quoted

USER_UUID = f"{CLUSTER_ID}-tpzed-000000000000001"


class Catalog:
    """The store's collections. Their records are also held in memory."""

    def __init__(self, store: Path) -> None:
        self._record_files, self._manifests = store / "collections", store / "manifests"
        for folder in (self._record_files, self._manifests):
            private_directory(folder)
            for draft in folder.glob(".*.draft"):
                draft.unlink()
        sync_directory(store)
        self._lock = threading.Lock()
        self._records: dict[str, Record] = {}
        self._names: dict[str, str] = {}
        for path in self._record_files.glob("*.json"):
            try:
                self._remember(json.loads(path.read_bytes()))
            except (ValueError, LookupError, TypeError):
                raise InputError(f"{path} is damaged; restore it or remove it") from None

    def _remember(self, record: Record) -> None:
        if earlier := self._records.get(record["uuid"]):
            self._names.pop(earlier["name"], None)
        self._records[record["uuid"]] = record
        self._names[record["name"]] = record["uuid"]

    def records(self) -> list[Record]:
        return list(self._records.values())

    def record(self, uuid: str) -> Record:
        if uuid not in self._records:
            raise RefusalError(404, "no such collection")
        return self._records[uuid]

    def manifest(self, portable_data_hash: str) -> bytes:
        """Earlier versions stay, so that a mount of one can renew its signatures."""
        try:
            return (self._manifests / portable_data_hash).read_bytes()
        except FileNotFoundError:
            raise RefusalError(404, "no such collection") from None

    def save(
        self, uuid: str | None, changes: Record, manifest: bytes | None, *, may_rename: bool
    ) -> Record:
        """Durable on return. The manifest is written before the record that names it."""
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%f000Z")
        with self._lock:
            record = (self.record(uuid) if uuid else _new_record(now)) | changes
            record["modified_at"] = now
            if record["name"] and self._names.get(record["name"], uuid) != uuid:
                if not may_rename:
                    raise RefusalError(422, f"the name {quoted(record['name'])} is taken")
                record["name"] += f" ({now})"
            if manifest is not None:
                record["portable_data_hash"] = self._store_manifest(manifest)
            write_whole(self._record_files / f"{record['uuid']}.json", json.dumps(record).encode())
            self._remember(record)
        return record

    def _store_manifest(self, manifest: bytes) -> str:
        """A damaged copy is replaced, but never an intact one."""
        digest = MD5.digest_of(manifest)
        path = self._manifests / format_locator(digest)
        if not path.exists() or MD5.digest_of(stored := path.read_bytes()) != digest:
            write_whole(path, manifest)
        elif stored != manifest:
            raise RefusalError(422, "another manifest has the same portable data hash")
        return path.name


def _new_record(now: str) -> Record:
    tail = "".join(secrets.choice(string.digits + string.ascii_lowercase) for _ in range(15))
    uuid = f"{CLUSTER_ID}-4zz18-{tail}"
    return {
        "kind": "arvados#collection",
        "uuid": uuid,
        "current_version_uuid": uuid,
        "owner_uuid": USER_UUID,
        "created_at": now,
        "name": None,
        "description": None,
        "properties": {},
        "replication_desired": None,
        "storage_classes_desired": ["default"],
        "trash_at": None,
    }
