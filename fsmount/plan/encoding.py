"""A plan as JSON, in which a daemon hands it to a child. The two may be of different releases."""

import json
from hashlib import sha256
from pathlib import Path
from typing import Any

from cas.clients.reapi.remote import Address, Remote
from cas.errors import InputError
from cas.sources.spec import SourceSpec
from cas.util.listen import Listen
from fsmount.plan.settings import Plan

FORMAT = 1

_CLASSES = {each.__name__: each for each in (Plan, SourceSpec, Remote, Address, Listen, dict)}


def encode_plan(plan: Plan) -> bytes:
    return json.dumps([FORMAT, _encoded(plan)]).encode()


def decode_plan(data: bytes) -> Plan:
    """Reads a plan. A field that it lacks takes its default, and an unknown one is refused."""
    try:
        match json.loads(data, object_hook=_decoded):
            case [int(version), Plan() as plan] if version <= FORMAT:
                return plan
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise InputError("the plan is damaged, or from a newer fsmount; mount its config again")


def digest_of_command(plan: Plan) -> str:
    """Returns a hash that is equal for the plans of equal commands, whatever their config says."""
    named = ("kind", "mount_point", "config", "remote", *plan.given)
    fields = {n: v for n, v in vars(plan).items() if plan.config is None or n in named}
    return sha256(encode_value(fields).encode()).hexdigest()


def encode_value(value: object) -> str:
    """Encodes any part of a plan, and tuples and dictionaries of such."""
    return json.dumps(_encoded(value))


def decode_value(text: str) -> Any:
    return json.loads(text, object_hook=_decoded)


def _encoded(value: object) -> object:
    if isinstance(value, tuple):
        return {"class": "tuple", "items": list(map(_encoded, value))}
    if isinstance(value, Path):
        return {"class": "Path", "items": str(value)}
    if type(value) in _CLASSES.values():
        items = (value if isinstance(value, dict) else vars(value)).items()
        return {"class": type(value).__name__, "items": [[k, _encoded(v)] for k, v in items]}
    return value


def _decoded(document: dict[str, Any]) -> object:
    name, items = document["class"], document["items"]
    if name in _CLASSES:
        return _CLASSES[name](**dict(items))
    return {"tuple": tuple, "Path": Path}[name](items)
