"""JSON and the like from users and servers, with messages that say which field is wrong."""

import json
from collections.abc import Collection, Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from cas.errors import InputError
from cas.util.text import quoted, read_saved_text

T = TypeVar("T")

_KIND_NAMES = {str: "a string", int: "a whole number", list: "a list", dict: "an object"}


class Fields:
    """An object in a document. A null counts as absent."""

    __slots__ = ("values", "where")

    def __init__(self, values: object, where: str) -> None:
        if not isinstance(values, dict):
            raise InputError(f"{where}: expected an object")
        self.values: dict[str, Any] = values
        self.where = where

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.where}: {cause}")

    def optional(self, key: str, kind: type[T]) -> T | None:
        value = self.values.get(key)
        if value is not None and type(value) is not kind:
            self.refuse(f"{quoted(key)} must be {_KIND_NAMES[kind]}")
        if isinstance(value, str) and not _is_text(value):
            self.refuse(f"{quoted(key)} has a NUL or is not valid Unicode")
        return value

    def required(self, key: str, kind: type[T]) -> T:
        value = self.optional(key, kind)
        if value is None or value == "":
            self.refuse(f"{quoted(key)} is missing")
        return value

    def mapping(self, key: str) -> dict[str, Any]:
        return self.optional(key, dict) or {}

    def child(self, key: str) -> "Fields":
        return Fields(self.mapping(key), f"{self.where}, {key}")

    def children(self, key: str) -> Iterator["Fields"]:
        for index, item in enumerate(self.optional(key, list) or ()):
            yield Fields(item, f"{self.where}, {key}[{index}]")

    def allow_only(self, *keys: str) -> None:
        """For what people type, where an ignored key is a mistake."""
        for key in self.values:
            if key not in keys:
                self.refuse(f"{quoted(key)} is unknown; {suggestion(key, keys)}")

    def check_format(self, key: str, newest: int) -> None:
        if (version := self.optional(key, int) or 0) > newest:
            self.refuse(f"its {key} is {version}, and this fsmount reads {newest}; upgrade fsmount")


def _is_text(value: str) -> bool:
    is_unicode = value.isascii() or value.encode(errors="replace").decode() == value
    return is_unicode and "\0" not in value


def suggestion(word: str, known: Collection[str]) -> str:
    if close := get_close_matches(word.strip().lower()[:100], known, 1):
        return f"did you mean {quoted(close[0])}?"
    return f"expected one of {', '.join(map(quoted, list(known)[:8]))}"


def decoded(data: bytes, where: str) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{where}, line {line}: this is not UTF-8; save it as UTF-8") from None


def parse_json(data: bytes | str, where: str) -> Any:
    try:
        return json.loads(data)
    except json.JSONDecodeError as error:
        if not error.doc.strip():
            raise InputError(f"{where} is empty") from None
        raise InputError(f"{where}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except UnicodeError:
        raise InputError(f"{where} is not UTF-8; save it as UTF-8") from None
    except (ValueError, RecursionError):
        raise InputError(f"{where} is nested too deeply, or has too long a number") from None


def json_object(data: bytes | str, where: str) -> Fields:
    return Fields(parse_json(data, where), where)


def read_json(path: Path, limit: int) -> Fields:
    return json_object(read_saved_text(path, limit), str(path))


def compact_json(value: object) -> str:
    """Equal values give equal text."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"))
