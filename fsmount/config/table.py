"""Takes typed values out of a TOML table, and says where a wrong one is and how to mend it."""

import difflib
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from cas.errors import InputError
from cas.util.text import quoted

T = TypeVar("T")


class PlacedError(InputError):
    """Its message already says where."""


def normal_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


class Table:
    def __init__(
        self, values: Mapping[str, Any], file: Path, text: str, keys: tuple[str, ...] = ()
    ) -> None:
        self._file = file
        self._text = text
        self._keys = keys
        self._asked: list[str] = []
        self._values: dict[str, tuple[str, Any]] = {}
        for key, value in values.items():
            if self._values.setdefault(normal_key(key), (key, value))[0] != key:
                raise self.mistake(key, "it is given twice, in two spellings")

    def mistake(self, key: str | None, problem: str) -> PlacedError:
        keys = (*self._keys, key) if key else self._keys
        position = None
        for each in keys:  # tomllib keeps no positions. Each key follows the one that holds it.
            pattern = rf"""(?m)^[^#\n]*?(?<![\w-])["']?{re.escape(each)}["']?\s*[]=.]"""
            start = self._text.rfind("\n", 0, position or 0) + 1
            if found := re.compile(pattern).search(self._text, start):
                position = found.end() - 1
        line = "" if position is None else f", line {self._text.count(chr(10), 0, position) + 1}"
        return PlacedError(f"{self._file}{line}: {'.'.join(keys) or 'the file'}: {problem}")

    @contextmanager
    def placing(self, key: str | None) -> Iterator[None]:
        try:
            yield
        except PlacedError:
            raise
        except InputError as error:
            raise self.mistake(key, str(error)) from None

    def _take(self, *names: str) -> tuple[str, Any]:
        self._asked.append(names[0])
        return next((self._values.pop(n) for n in names if n in self._values), (names[0], None))

    def value(self, parse: Callable[[str], T], *names: str, numeric: bool = False) -> T | None:
        key, value = self._take(*names)
        if numeric and type(value) in (int, float):
            value = str(value)
        if value is not None and not isinstance(value, str):
            raise self.mistake(key, "it must be text; put quotes around it")
        with self.placing(key):
            return None if value is None else parse(value)

    def flag(self, name: str) -> bool | None:
        key, value = self._take(name)
        if value is None or isinstance(value, bool):
            return value
        raise self.mistake(key, "it must be true or false, without quotes")

    def texts(self, *names: str) -> tuple[str, ...]:
        key, value = self._take(*names)
        values = [value] if isinstance(value, str) else value or []
        if not isinstance(values, list) or not all(isinstance(each, str) for each in values):
            raise self.mistake(key, 'it must be a list of texts, such as ["a", "b"]')
        return tuple(values)

    def pairs(self, *names: str) -> tuple[tuple[str, str], ...]:
        """A name with a dot in it arrives as nested tables, unless it was quoted."""
        key, value = self._take(*names)
        pending, pairs = [("", value or {})], []
        for prefix, each in pending:
            if isinstance(each, dict):
                pending += [(f"{prefix}.{name}", inner) for name, inner in each.items()]
            elif isinstance(each, str) and prefix:
                pairs.append((prefix[1:], each))
            else:
                raise self.mistake(key, 'it must be a table of texts, such as { name = "value" }')
        return tuple(pairs)

    def tables(self, name: str, shorthand: str) -> Iterator[tuple[str, "Table"]]:
        """Text in place of a table stands for the table's key `shorthand`."""
        key, value = self._take(name)
        if not isinstance(value or {}, dict):
            raise self.mistake(key, f"write each as [{name}.NAME], in single brackets")
        for inner_key, inner in (value or {}).items():
            given = inner if isinstance(inner, dict) else {shorthand: inner}
            yield inner_key, Table(given, self._file, self._text, (*self._keys, key, inner_key))

    def refuse_the_rest(self) -> None:
        for name, (key, value) in self._values.items():
            if near := difflib.get_close_matches(name, self._asked, 1):
                raise self.mistake(key, f"no such setting; did you mean {quoted(near[0])}?")
            if isinstance(value, dict) and not self._keys:
                raise self.mistake(key, f"no such setting; a source is [sources.{key}]")
            if isinstance(value, dict):
                raise self.mistake(key, "no such setting; put quotes around a name with a dot")
            raise self.mistake(key, f"no such setting; there are {', '.join(self._asked)}")
