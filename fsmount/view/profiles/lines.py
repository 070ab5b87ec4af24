"""The text of a profile. docs/profiles.md defines it."""

import fnmatch
import re
from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

from cas.errors import InputError
from cas.util.text import quoted

FORMAT = 1
MAX_BYTES = 64 << 20
MAX_PATHS = 500_000
MAX_GLOBS = 1000
MAX_LINE_BYTES = 32 << 10

HEADER = (
    f"# An fsmount profile: the paths that a job needs, in order.\nversion: {FORMAT}\n".encode()
)

_KEYWORD = re.compile(r"(version|list|stat|bytes\s[\d\s,-]*?)\s{0,99}:", re.ASCII | re.IGNORECASE)
_RANGE = re.compile(r" *([0-9]{1,19}) *- *([0-9]{1,19}) *")
_SPECIAL = re.compile(r"[\\*?\[]")
_TOKEN = re.compile(rb"\\x([0-9a-fA-F]{2})|\\([!-.:-@\[-`{-~])|(.)", re.DOTALL)
_WILDCARDS = b"*?["
_INVISIBLE = "\ufeff\u200b\x1a"  # What editors and `cat` of two files leave at a line's ends.


class Need(Enum):
    """What a job needs of a path, with the keyword that says so."""

    CONTENT = ""
    STAT = "stat"
    LIST = "list"


class Glob(NamedTuple):
    """One name of a path, with wildcards. It also matches itself, as `[id].tsx` must."""

    text: bytes
    pattern: re.Pattern[str]

    def matches(self, name: bytes) -> bool:
        return name == self.text or self.pattern.match(_decoded(name)) is not None


ANY_DEPTH = Glob(b"**", re.compile(""))
Ranges = tuple[tuple[int, int], ...]  # Each from a first byte to one past the last.


class Line(NamedTuple):
    """A path from the top of the mount. Without `ranges`, all of a file is needed."""

    names: tuple[bytes | Glob, ...]
    need: Need = Need.CONTENT
    ranges: Ranges = ()


def _decoded(data: bytes) -> str:
    return data.decode(errors="surrogateescape")


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def parse_profile(data: bytes, where: object, below: tuple[bytes, ...] = ()) -> list[Line]:
    """`data` is as `read_saved_text` gives it. The paths are taken to be in `below`."""
    lines: list[Line] = []
    shared: dict[str, bytes | Glob] = {}  # Most names are those of directories, which repeat.
    globs = 0
    for found in re.finditer(rb"\S[^\n]*", data):
        try:
            if (line := _parse_line(found[0], shared, below)) is None:
                continue
            lines.append(line)
            globs += Glob in map(type, line.names)
            if len(lines) > MAX_PATHS:
                raise InputError(f"a profile may have at most {MAX_PATHS:,} paths")
            if globs > MAX_GLOBS:
                raise InputError(f"at most {MAX_GLOBS:,} paths may have *, ? or [ without a \\")
        except InputError as error:
            number = data.count(b"\n", 0, found.start()) + 1
            raise InputError(f"{where}, line {number}: {error}") from None
    return lines


def _parse_line(
    data: bytes, shared: dict[str, bytes | Glob], below: tuple[bytes, ...]
) -> Line | None:
    if b"\0" in data:
        raise InputError("it has a NUL; a profile is text, with one path on each line")
    if len(data) > MAX_LINE_BYTES:
        raise InputError(f"it is longer than the limit of {MAX_LINE_BYTES:,} bytes")
    text = _decoded(data).strip().strip(_INVISIBLE).strip()
    if not text or text[0] == "#":
        return None
    need, ranges = Need.CONTENT, Ranges()
    if keyword := _KEYWORD.match(text):
        word, text = keyword[1].lower(), text[keyword.end() :].lstrip()
        if word == "version":
            _check_version(text)
            return None
        if word.startswith("bytes"):
            ranges = tuple(map(_parse_range, word.removeprefix("bytes").split(",")))
        else:
            need = Need(word)
        if not text:
            raise InputError(f"a path must follow {quoted(keyword[0])}")
    if text[0] == "!":
        raise InputError("paths cannot be left out with !; write \\! if a name starts with it")
    if text[0] == text[-1] and text[0] in "\"'":
        raise InputError("write the path without quotes, or with a \\ before the first")
    names = [
        shared.get(each) or shared.setdefault(each, _parse_name(each))
        for each in text.split("/")
        if each not in ("", ".")
    ]
    return Line((*below, *names), need, ranges)


def _check_version(text: str) -> None:
    if not re.fullmatch(r"[1-9][0-9]*", text):
        raise InputError(f"{quoted(text)} is not a version; write 'version: {FORMAT}'")
    if text != str(FORMAT):
        raise InputError(f"this fsmount reads version {FORMAT} of profiles; upgrade fsmount")


def _parse_range(text: str) -> tuple[int, int]:
    found = _RANGE.fullmatch(text)
    if not found or int(found[1]) > int(found[2]):
        raise InputError(f"{quoted(text.strip())} is not a first and a last byte, such as 0-4095")
    return int(found[1]), int(found[2]) + 1


def _parse_name(text: str) -> bytes | Glob:
    if text == "..":
        raise InputError("a path starts at the top of the mount, and may not have '..' in it")
    if text == "**":
        return ANY_DEPTH
    if not _SPECIAL.search(text):
        return _encoded(text)
    name, pattern, is_glob = bytearray(), bytearray(), False
    for code, escaped, plain in _TOKEN.findall(_encoded(text)):
        if plain == b"\\":
            raise InputError(f"{quoted(text)} has a \\ that escapes nothing; put / between names")
        byte = plain or escaped or bytes([int(code, 16)])
        is_wild = byte in _WILDCARDS
        is_glob |= is_wild and bool(plain)
        name += byte
        pattern += b"[%b]" % byte if is_wild and not plain else byte
    if bytes(name) in (b".", b"..") or b"/" in name or 0 in name:
        raise InputError(f"{quoted(text)} stands for a name that no file can have")
    if not is_glob:
        return bytes(name)
    # The shell takes either mark for "none of these", and fnmatch only one.
    translated = fnmatch.translate(_decoded(bytes(pattern)).replace("[^", "[!"))
    return Glob(bytes(name), re.compile(translated))


def format_line(path: bytes, need: Need = Need.CONTENT, ranges: Ranges = ()) -> bytes:
    """Of one path, whatever bytes it has. It is valid UTF-8, and safe to show on a terminal."""
    text = _SPECIAL.sub(r"\\\g<0>", _decoded(path)) or "."
    if not text.isprintable():
        text = "".join(each if each.isprintable() else _in_hex(each) for each in text)
    text = re.sub(r"^ | $", r"\\x20", text)
    if text[0] in "#!\"'":
        text = "\\" + text
    elif _KEYWORD.match(text):
        text = "./" + text
    keyword = "bytes " + ",".join(f"{a}-{b - 1}" for a, b in ranges) if ranges else need.value
    return f"{keyword}: {text}\n".encode() if keyword else f"{text}\n".encode()


def _in_hex(character: str) -> str:
    return "".join(f"\\x{byte:02x}" for byte in _encoded(character))


def format_profile(lines: Iterable[bytes]) -> bytes:
    """As many of the formatted `lines` as can be read again."""
    text, count = bytearray(HEADER), 0
    for line in lines:
        if count == MAX_PATHS or len(text) + len(line) > MAX_BYTES:
            break
        if len(line) <= MAX_LINE_BYTES:
            text += line
            count += 1
    return bytes(text)
