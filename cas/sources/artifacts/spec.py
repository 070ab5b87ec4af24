"""artifact_spec.json: which artifacts a product wants, from which stores."""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import json5

from cas.errors import InputError
from cas.sources.artifacts.attributes import MAX, MIN, Attributes, KeyPath, frozen, leaves, value_at
from cas.sources.artifacts.groups import Group
from cas.sources.artifacts.stores import HTTP, LOCAL, TUF, Store, store_type
from cas.util.documents import Fields, read_text, suggestion
from cas.util.text import quoted

_MAX_SPEC_BYTES = 256 << 10

Pattern = list[tuple[KeyPath, Any]]


class Term(NamedTuple):
    """An attribute of one of the artifacts of a request."""

    artifact: str
    path: KeyPath

    def value_in(self, group: Group) -> Any:
        return value_at(group.artifacts[self.artifact].attributes, self.path)


@dataclass(frozen=True)
class Request:
    """Artifacts that must all come from one group."""

    name: str
    store: Store
    group_name: str | None
    patterns: dict[str, Pattern]  # By artifact.
    extreme: tuple[Term, str] | None  # With $min or $max.


Constraint = list[tuple[int, Term]]  # Values that must be equal, each with its request's index.


@dataclass(frozen=True)
class Spec:
    requests: list[Request]
    constraints: list[Constraint]


def parse_json5(text: str, where: str) -> Any:
    if not text.strip():
        raise InputError(f"{where} is empty")
    try:
        # Through JSON, as the library leaves an escaped surrogate pair as two characters.
        return json.loads(json.dumps(json5.loads(text, allow_duplicate_keys=False)))
    except RecursionError:
        raise InputError(f"{where} is nested too deeply") from None
    except ValueError as error:
        cause = re.sub(r"^<string>:(\d+)", r"line \1:", str(error))
        raise InputError(f"{where} is not valid JSON5: {cause}") from None


def read_json5(path: Path) -> Fields:
    return Fields(parse_json5(read_text(path, _MAX_SPEC_BYTES), str(path)), str(path))


def read_spec(path: Path) -> Spec:
    document = read_json5(path)
    document.allow_only(
        "artifact_groups", "attributes", "constraints", "product", "spec_version", "$schema"
    )
    common = _attributes(document)
    requests = [_read_request(each, common) for each in document.children("artifact_groups")]
    if not requests:
        document.refuse("'artifact_groups' is missing or empty")
    stores: dict[str, Store] = {}
    for store in (request.store for request in requests):
        if stores.setdefault(store.name, store) != store:
            document.refuse(f"two different stores are named {quoted(store.name)}")
    return Spec(requests, [_read_constraint(c, requests) for c in document.children("constraints")])


def _attributes(fields: Fields) -> Attributes:
    # The second is how `ffx pdk` spells it for an artifact.
    attributes = fields.mapping("attributes") or fields.mapping("attribtues")
    with fields.placing():
        frozen(attributes)
    return attributes


def _read_request(fields: Fields, common: Attributes) -> Request:
    fields.allow_only("artifact_store", "artifacts", "attributes", "name")
    shared = {**common, **_attributes(fields)}
    patterns: dict[str, Pattern] = {}
    for artifact in fields.children("artifacts"):
        artifact.allow_only("name", "attributes", "attribtues")
        if (name := artifact.required("name", str)) in patterns:
            fields.refuse(f"{quoted(name)} appears twice")
        patterns[name] = list(leaves({**shared, **_attributes(artifact)}))
    if not patterns:
        fields.refuse("'artifacts' is missing or empty")
    extremes = [
        (Term(name, path), value)
        for name, pattern in patterns.items()
        for path, value in pattern
        if value in (MIN, MAX)
    ]
    if len({(term.path, value) for term, value in extremes}) > 1:
        fields.refuse(f"only one attribute may be {MIN} or {MAX}")
    store_fields = fields.child("artifact_store")
    store = _read_store(store_fields)
    return Request(
        fields.optional("name", str) or store.name,
        store,
        store_fields.optional("artifact_group_name", str),
        patterns,
        extremes[0] if extremes else None,
    )


def _read_store(fields: Fields) -> Store:
    name, kind = fields.required("name", str), store_type(fields)
    keys = {LOCAL: ("path", "repo"), HTTP: ("repo", "path"), TUF: ("repo", "path", "root")}[kind]
    fields.allow_only("name", "type", "kind", "artifact_group_name", *keys)
    address = fields.optional(keys[0], str) or fields.optional(keys[1], str)
    root = os.path.expanduser(fields.optional("root", str) or "") or None
    return Store(name, kind, address or fields.required(keys[0], str), root)


def _read_constraint(fields: Fields, requests: Sequence[Request]) -> Constraint:
    fields.allow_only("equal")
    terms = [_read_term(each, requests) for each in fields.children("equal")]
    if len(terms) < 2:
        fields.refuse("'equal' needs at least two attributes")
    return terms


def _read_term(fields: Fields, requests: Sequence[Request]) -> tuple[int, Term]:
    fields.allow_only("artifact_group", "artifact", "attribute")
    name = fields.required("artifact_group", str)
    named = [index for index, request in enumerate(requests) if request.name == name]
    if not named:
        known = [request.name for request in requests]
        fields.refuse(f"no artifact group is named {quoted(name)}; {suggestion(name, known)}")
    if artifact := fields.optional("artifact", str):
        named = [index for index in named if artifact in requests[index].patterns]
        if not named:
            fields.refuse(f"{quoted(name)} does not list the artifact {quoted(artifact)}")
    if len(named) > 1:
        fields.refuse(f"{quoted(name)} could be several artifact groups; give each its own 'name'")
    path = fields.values.get("attribute")
    if not (isinstance(path, list) and path and all(isinstance(key, str) for key in path)):
        path = fields.required("attribute", str).split(".")
    return named[0], Term(artifact or next(iter(requests[named[0]].patterns)), tuple(path))
