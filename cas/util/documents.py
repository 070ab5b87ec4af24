"""JSON and TOML from users and servers, with messages that say which field is wrong."""

import json
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from cas.errors import InputError
from cas.util.text import printable, quoted, read_saved_text

T = TypeVar("T")

_LONGEST_KEY_SHOWN = 80
_KIND_NAMES = {
    str: "text; put quotes around it",
    int: "a whole number",
    bool: "true or false, without quotes",
    list: "a list",
    dict: "an object",
}


class _PlacedError(InputError):
    """Its message already says where."""


def normal_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


class Fields:
    """An object in a document. A null counts as absent.

    Given the TOML `text` that it came from, its messages name the line. The methods that take
    `*names` are for settings: any of the names will do, in any case, with - or _.
    """

    __slots__ = ("_asked", "_keys", "_text", "values", "where")

    def __init__(
        self, values: object, where: str, text: str = "", keys: tuple[str, ...] = ()
    ) -> None:
        if not isinstance(values, dict):
            raise InputError(f"{where}: expected an object")
        self.values: dict[str, Any] = values
        self.where, self._text, self._keys = where, text, keys
        self._asked: dict[str, str] = {}  # Each setting's name, and its spelling here.

    def refuse(self, cause: str, key: str | None = None) -> NoReturn:
        keys = (*self._keys, key) if key else self._keys
        dotted = ".".join(printable(each[:_LONGEST_KEY_SHOWN]) for each in keys)
        place = (self.where + _line_of(keys, self._text), dotted, cause)
        raise _PlacedError(": ".join(filter(None, place))) from None

    @contextmanager
    def placing(self, key: str | None = None) -> Iterator[None]:
        """Says where, in the message of any mistake that the block finds."""
        try:
            yield
        except _PlacedError:
            raise
        except InputError as error:
            self.refuse(str(error), key)

    def optional(self, key: str, kind: type[T]) -> T | None:
        value = self.values.get(key)
        if value is not None and type(value) is not kind:
            self.refuse(f"it must be {_KIND_NAMES[kind]}", key)
        if isinstance(value, str) and not _is_text(value):
            self.refuse("it has a NUL or is not valid Unicode", key)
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
            self.refuse(
                f"it is from a newer fsmount ({key} {version}, not {newest}); upgrade fsmount"
            )

    def spelling(self, *names: str) -> str:
        """The key that a setting has here, or would have."""
        key, *others = [key for key in self.values if normal_key(key) in names] or names[:1]
        if others:
            self.refuse("it is given twice, in two spellings", others[0])
        self._asked[names[0]] = key
        return key

    def parsed(self, parse: Callable[[str], T], *names: str, numeric: bool = False) -> T | None:
        value = self.values.get(key := self.spelling(*names))
        text = str(value) if numeric and type(value) in (int, float) else self.optional(key, str)
        with self.placing(key):
            return None if text is None else parse(text)

    def texts(self, *names: str) -> tuple[str, ...]:
        value = self.values.get(key := self.spelling(*names))
        values = [value] if isinstance(value, str) else value or []
        if not isinstance(values, list) or not all(isinstance(each, str) for each in values):
            self.refuse('it must be a list of texts, such as ["a", "b"]', key)
        return tuple(values)

    def pairs(self, *names: str) -> tuple[tuple[str, str], ...]:
        """A name with a dot in it arrives as nested tables, unless it was quoted."""
        key = self.spelling(*names)
        pending, pairs = [("", self.values.get(key) or {})], []
        for prefix, each in pending:
            if isinstance(each, dict):
                pending += [(f"{prefix}.{name}", inner) for name, inner in each.items()]
            elif isinstance(each, str) and prefix:
                pairs.append((prefix[1:], each))
            else:
                self.refuse('it must be a table of texts, such as { name = "value" }', key)
        return tuple(pairs)

    def tables(self, *names: str, shorthand: str) -> Iterator[tuple[str, "Fields"]]:
        """Text in place of a table stands for the table's key `shorthand`."""
        tables = self.values.get(key := self.spelling(*names)) or {}
        if not isinstance(tables, dict):
            self.refuse(f"write each as [{names[0]}.NAME], in single brackets", key)
        for name, table in tables.items():
            given = table if isinstance(table, dict) else {shorthand: table}
            yield name, Fields(given, self.where, self._text, (*self._keys, key, name))

    def refuse_other_settings(self, *, if_table: str) -> None:
        """Those not asked for so far. `if_table` is the advice for a table, with {} for its key."""
        for key, value in self.values.items():
            if key not in self._asked.values():
                advice = if_table.format(printable(key)) if isinstance(value, dict) else None
                advice = advice or f"there are {', '.join(self._asked)}"
                self.refuse(f"no such setting; {suggestion(key, self._asked, advice)}", key)


def _line_of(keys: tuple[str, ...], toml: str) -> str:
    position = None
    for key in keys:  # tomllib keeps no positions. Each key follows the one that holds it.
        pattern = re.compile(rf"""(?m)^[^#\n]*?(?<![\w-])["']?{re.escape(key)}["']?\s*[]=.]""")
        if found := pattern.search(toml, toml.rfind("\n", 0, position or 0) + 1):
            position = found.end() - 1
    return "" if position is None else f", line {toml.count(chr(10), 0, position) + 1}"


def _is_text(value: str) -> bool:
    is_unicode = value.isascii() or value.encode(errors="replace").decode() == value
    return is_unicode and "\0" not in value


def suggestion(word: str, known: Collection[str], otherwise: str = "") -> str:
    from difflib import get_close_matches

    if close := get_close_matches(word.strip().lower()[:100], known, 1):
        return f"did you mean {quoted(close[0])}?"
    return otherwise or f"expected one of {', '.join(map(quoted, list(known)[:8]))}"


def decoded(data: bytes, where: str) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{where}, line {line}: this is not UTF-8; save it as UTF-8") from None


def read_text(path: Path, limit: int) -> str:
    return decoded(read_saved_text(path, limit), str(path))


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
