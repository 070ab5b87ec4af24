"""The type of a row in the table of settings. Light to import, as every command needs it."""

from collections.abc import Collection
from dataclasses import field, fields
from typing import Any, NamedTuple

from fsmount.plan.kinds import ALL
from fsmount.plan.values import FLAG, Value

# Where a config may have a setting.
TOP = "at the top"
BESIDE = "beside a source"


class Setting(NamedTuple):
    """An option of the command line, and the key of the same name in a config."""

    name: str
    value: Value
    help: str
    kinds: Collection[str] = ALL  # Any other kind of mount refuses it.
    in_config: Collection[str] = (TOP,)
    is_inherited: bool = True  # Whether the clones and outputs of a config get the mount's.
    elsewhere: object = None  # What the other kinds do anyway, and so may be asked for.

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")


def setting(value: Value, help: str, default: object = None, **more: Any) -> Any:
    """Declares a dataclass's field as a setting, with `more` of the fields of `Setting`.

    `default` may be a function. A flag is off by default.
    """
    make = default if callable(default) else bool if value is FLAG else lambda: default
    return field(default_factory=make, metadata={"setting": Setting("", value, help, **more)})


def settings_of(table: Any) -> dict[str, Setting]:
    rows = (each for each in fields(table) if each.metadata)
    return {each.name: each.metadata["setting"]._replace(name=each.name) for each in rows}
