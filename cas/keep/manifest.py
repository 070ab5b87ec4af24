"""Parses a manifest into an index by directory.

The whole text is validated at once, but no object is made for a file until its directory is
listed. Where the Arvados SDKs disagree about what is valid, this follows the Go one.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from cas.digest import Digest
from cas.errors import InputError
from cas.keep.locator import LOCATOR, parse_locator, shown
from cas.text import quoted
from cas.tree import MAX_DEPTH, MAX_NAME_BYTES, Extent, Extents, check_name

MAX_MANIFEST_BYTES = 512 << 20

_SEGMENT = rb"([0-9]{1,20}):([0-9]{1,20}):([^\x00-\x20]++)"
_SEGMENTS = re.compile(rb" " + _SEGMENT)
_LINE = re.compile(
    rb"(?P<stream>[^\x00-\x20]++)(?P<locators>(?: %b)++)(?P<segments>(?: %b)++)"
    % (re.sub(rb"\((?!\?)", b"(?:", LOCATOR), _SEGMENT.replace(b"(", b"(?:"))
)
_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|\\)")


class Run(NamedTuple):
    """File tokens of one line that all lie in one directory."""

    line_number: int
    stream: Extents
    tokens: bytes

    def segments(self) -> Iterator[tuple[bytes, int, int]]:
        """Each token's name within the directory, start and end."""
        for position, length, path in _SEGMENTS.findall(self.tokens):
            name = _unescape(path).rpartition(b"/")[2]
            if name != b".":
                yield name, int(position), int(position) + int(length)


@dataclass(slots=True)
class Folder:
    runs: list[Run] = field(default_factory=list)
    folders: dict[bytes, "Folder"] = field(default_factory=dict)
    depth: int = 0

    def files(self) -> dict[bytes, Extents]:
        """Tokens that name the same file are joined in the order in which they were written."""
        pieces: defaultdict[bytes, list[Extent]] = defaultdict(list)
        for run in self.runs:
            for name, start, end in run.segments():
                pieces[name].extend(run.stream.between(start, end))
        return {name: Extents(extents) for name, extents in pieces.items()}

    def descend(self, path: bytes) -> "Folder":
        folder = self
        for name in path.split(b"/"):
            if name in (b"", b"."):
                continue
            if name not in folder.folders:
                check_name(name)
                if folder.depth == MAX_DEPTH:
                    raise InputError(f"directories are nested deeper than {MAX_DEPTH}")
                folder.folders[name] = Folder(depth=folder.depth + 1)
            folder = folder.folders[name]
        return folder


class Manifest:
    def __init__(self, text: bytes) -> None:
        """Raises InputError, naming the line, unless all of `text` is valid."""
        self.root = Folder()
        self.hints: dict[Digest, str] = {}
        *lines, unfinished = text.split(b"\n")
        for number, line in enumerate(lines, 1):
            try:
                self._add_line(number, line)
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
        if unfinished:
            raise InputError(f"line {len(lines) + 1}: no newline ends it, so it may be cut short")
        self._check_conflicts()

    def _add_line(self, number: int, line: bytes) -> None:
        match = _LINE.fullmatch(line)
        if match is None:
            raise InputError(_explain(line))
        path = _unescape(match["stream"])
        if path != b"." and not path.startswith(b"./"):
            raise InputError(f"the stream name {shown(match['stream'])} does not start with './'")
        folder = self.root.descend(path)
        stream = Extents(self._blocks(match["locators"]))
        tokens = match["segments"]
        segments = _SEGMENTS.findall(tokens)
        for position, length, name in segments:
            if int(position) + int(length) > stream.size:
                raise InputError(f"{quoted(name)} ends past the {stream.size} bytes of its stream")

        names = [name for _, _, name in segments]
        is_plain = b"/" not in tokens and b"\\" not in tokens and b"." not in names
        if is_plain and b".." not in names and max(map(len, names)) <= MAX_NAME_BYTES:
            folder.runs.append(Run(number, stream, tokens))
            return
        by_folder: dict[int, tuple[Folder, list[bytes]]] = {}
        for segment in segments:
            parent, _, name = _unescape(segment[2]).rpartition(b"/")
            if name != b"." or int(segment[1]):  # An empty "." marks an empty directory.
                check_name(name)
            owner = folder.descend(parent)
            by_folder.setdefault(id(owner), (owner, []))[1].append(b" %b:%b:%b" % segment)
        for owner, own_tokens in by_folder.values():
            owner.runs.append(Run(number, stream, b"".join(own_tokens)))

    def _blocks(self, locators: bytes) -> Iterator[Extent]:
        for locator in locators.split():
            digest, hints = parse_locator(locator)
            if hints:
                self.hints[digest] = hints
            if digest.size:
                yield Extent(digest, 0, digest.size)

    def _check_conflicts(self) -> None:
        folders = [self.root]
        for folder in folders:
            folders.extend(folder.folders.values())
            for run in folder.runs if folder.folders else ():
                for name, _, _ in run.segments():
                    if name in folder.folders:
                        raise InputError(
                            f"line {run.line_number}: {quoted(name)} is both a file and a directory"
                        )


def _unescape(text: bytes) -> bytes:
    if b"\\" not in text:
        return text
    return _ESCAPE.sub(lambda m: b"\\" if m[1] == b"\\" else bytes([int(m[1], 8)]), text)


def _explain(line: bytes) -> str:
    """Why a line does not match the grammar."""
    if not line.strip():
        return "the line is blank"
    if control := re.search(rb"[\x00-\x1f]", line):
        return f"the character {quoted(control[0])} must be escaped; single spaces separate tokens"
    _, *tokens = every = line.split(b" ")
    if b"" in every:
        return "it has a doubled, leading or trailing space"
    locators = 0
    while locators < len(tokens) and re.fullmatch(LOCATOR, tokens[locators]):
        locators += 1
    if locators == 0:
        found = f", not by {shown(tokens[0])}" if tokens else ""
        return f"the stream name must be followed by a block locator (MD5+SIZE){found}"
    for token in tokens[locators:]:
        if not re.fullmatch(_SEGMENT, token):
            return f"{shown(token)} is not a file token (POSITION:SIZE:NAME; a space is \\040)"
    return "it names no file"
