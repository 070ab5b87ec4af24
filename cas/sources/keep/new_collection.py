"""The collection that an upload ends in: checked beforehand, and never created twice."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from cas.clients.arvados.api import Api, Record
from cas.errors import OUTAGES, CasError, CorruptError, InputError, UnavailableError
from cas.fetching.retry import StallTimer, retrying
from cas.util.text import quoted

log = logging.getLogger(__name__)

_KEPT_OF_TAKEN_NAME = 237
_COMPARED = ("name", "trash_at", "replication_desired", "storage_classes_desired")


async def checked_owner(api: Api, project: str | None, name: str) -> str:
    """The UUID of the project, unless it is plain that it will not take the collection."""
    owner = await (api.project(project) if project else api.current_user())
    if owner.get("group_class", "project") != "project":
        raise InputError(f"{project} is a {quoted(str(owner['group_class']))} group, not a project")
    if project and owner.get("can_write") is False:
        raise InputError(f"the project {project} is frozen, or this token may not write to it")
    if "/" in name and await api.slash_substitute() == "":
        raise InputError(f"{api.name} allows no '/' in a name; choose another --name")
    return str(owner["uuid"])


@dataclass(frozen=True)
class NewCollection:
    """What is not given is left to the cluster's defaults."""

    api: Api
    owner: str
    name: str
    manifest: bytes
    portable_data_hash: str
    replicas: int | None
    storage_classes: Sequence[str]

    async def save(self, timeout: float) -> None:
        if found := await self._find():
            return log.info("already stored as %r, %s", found["name"], found["uuid"])
        may_exist = False

        async def attempt(timer: StallTimer) -> Record:
            nonlocal may_exist
            timer.scope.deadline = math.inf  # Each call has its own limit.
            try:
                return await (self._create_again() if may_exist else self._create(may_rename=True))
            except UnavailableError:
                may_exist = True
                raise

        created = await retrying(attempt, timeout, self.api.name)
        return log.info("stored as %r, %s", created["name"], created["uuid"])

    async def _create_again(self) -> Record:
        """The earlier request may have worked, or yet work. If so, the name will be taken."""
        try:
            return await self._find() or await self._create(may_rename=False)
        except OUTAGES:
            raise
        except CasError:
            return await self._find() or await self._create(may_rename=True)

    async def _create(self, *, may_rename: bool) -> Record:
        record: Record = {
            "name": self.name,
            "owner_uuid": self.owner,
            "manifest_text": self.manifest.decode(),
            "replication_desired": self.replicas,
        }
        if self.storage_classes:
            record["storage_classes_desired"] = list(self.storage_classes)
        created = await self.api.create_collection(record, may_rename=may_rename)
        if created["portable_data_hash"] != self.portable_data_hash:
            raise CorruptError(f"{self.api.name} changed the manifest of {created['uuid']}")
        return created

    async def _find(self) -> Record | None:
        same = [
            ("owner_uuid", "=", self.owner),
            ("portable_data_hash", "=", self.portable_data_hash),
        ]
        for found in await self.api.find_collections(same, _COMPARED):
            if self._has_our_name(found) and await self._keeps_the_blocks(found):
                return found
        return None

    def _has_our_name(self, found: Record) -> bool:
        """To a name that is taken, Arvados adds the end of the UUID. Before version 3, a time."""
        name = str(found.get("name"))
        renamed = f"{self.name[:_KEPT_OF_TAKEN_NAME]} ({found['uuid'][-15:]})"
        dated = re.fullmatch(rf"{re.escape(self.name)} \([\dT:.-]+Z\)", name)
        return name in (self.name, renamed) or dated is not None

    async def _keeps_the_blocks(self, found: Record) -> bool:
        """The cluster deletes the replicas that no collection asks for."""
        classes = found.get("storage_classes_desired") or self.storage_classes
        if found.get("trash_at") or not set(self.storage_classes) <= set(classes):
            return False
        replicas = found.get("replication_desired")
        return not self.replicas or self.replicas <= (replicas or await self.api.default_replicas())
