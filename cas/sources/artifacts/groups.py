"""artifact_groups.json, and the invariants that make a choice from it unambiguous."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from cas.errors import InputError
from cas.sources.artifacts.attributes import Attributes, frozen
from cas.sources.artifacts.merkle import parse_root
from cas.util.documents import Fields
from cas.util.text import quoted

FILE_NAME = "artifact_groups.json"
SCHEMA = "https://fuchsia.dev/schemas/artifact_groups_schema.json"
PACKAGE = "package"
MAX_GROUPS_BYTES = 256 << 20

_PDK_SCHEMA = "v1"


class Artifact(NamedTuple):
    name: str
    merkle: str
    type: str
    attributes: Attributes  # Its group's, and over them its own.


class Group(NamedTuple):
    """The artifacts of one release."""

    name: str
    artifacts: dict[str, Artifact]
    content_address_storage: str | None


@dataclass(frozen=True)
class Catalogue:
    """All the groups of a store."""

    version: int | None  # `ffx pdk` writes none.
    groups: list[Group]


def read_catalogue(document: Fields) -> Catalogue:
    """Refuses one that breaks an invariant."""
    if (schema := document.required("schema_version", str)) not in (SCHEMA, _PDK_SCHEMA):
        document.refuse(f"the schema_version {quoted(schema)} is not one that this fsmount reads")
    groups: dict[str, Group] = {}
    owners: dict[tuple[str, Hashable], str] = {}
    for fields in document.children("artifact_groups"):
        name = fields.required("name", str)
        if name in groups:
            document.refuse(f"two groups are named {quoted(name)}; group names must be unique")
        artifacts: dict[str, Artifact] = {}
        shared = fields.mapping("attributes")
        shared_key = _key(shared, fields)
        for each in fields.children("artifacts"):
            artifact = _read_artifact(each, shared)
            if artifacts.setdefault(artifact.name, artifact) is not artifact:
                document.refuse(
                    f"the group {quoted(name)} has two artifacts named {quoted(artifact.name)}; "
                    "artifact names must be unique in a group"
                )
            key = shared_key if artifact.attributes is shared else _key(artifact.attributes, each)
            if (owner := owners.setdefault((artifact.name, key), name)) != name:
                document.refuse(
                    f"{quoted(artifact.name)} has the same attributes in the groups "
                    f"{quoted(owner)} and {quoted(name)}; an attribute must tell them apart"
                )
        groups[name] = Group(name, artifacts, fields.optional("content_address_storage", str))
    return Catalogue(document.optional("version", int), list(groups.values()))


def _read_artifact(fields: Fields, shared: Attributes) -> Artifact:
    own = fields.optional("attributes", dict)
    return Artifact(
        fields.required("name", str),
        parse_root(fields.values.get("merkle"), fields.where),
        fields.required("type", str),
        {**shared, **own} if own else shared,
    )


def _key(attributes: Attributes, fields: Fields) -> Hashable:
    try:
        return frozen(attributes)
    except InputError as error:
        fields.refuse(str(error))
