"""Parses a manifest into an index by directory.

The whole text is validated at once, but no object is made for a file until its directory is
listed. Where the Arvados SDKs disagree about what is valid, this follows the Go one.
"""

import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from operator import add
from typing import NamedTuple

from cas.clients.arvados.locator import LOCATOR, parse_locator, shown
from cas.digest import Digest
from cas.errors import InputError
from cas.tree import MAX_DEPTH, MAX_NAME_BYTES, Extent, Extents, check_name
from cas.util.text import quoted

MAX_MANIFEST_BYTES = 512 << 20

_SEGMENT = rb"([0-9]{1,20}):([0-9]{1,20}):([^\x00-\x20]++)"
_SEGMENTS = re.compile(rb" " + _SEGMENT)
# The repeated groups are atomic for the reason given at HINTS.
_LINE = re.compile(
    rb"(?P<stream>[^\x00-\x20]++)(?P<locators>(?> %b)++)(?P<segments>(?> %b)++)"
    % (re.sub(rb"\((?!\?)", b"(?:", LOCATOR), _SEGMENT.replace(b"(", b"(?:"))
)
_ESCAPE = re.compile(rb"\\([0-3][0-7]{2}|\\)")
_SAME_NAME = re.compile(rb" [0-9]+:[0-9]+:([^ ]++)(?> [0-9]+:[0-9]+:\1(?![^ ]))*+")
_RUN_BYTES = 2 << 10


class Run(NamedTuple):
    """File tokens of one line that all lie in one directory, and the range of their names."""

    line_number: int
    stream: Extents
    tokens: bytes
    lowest: bytes
    highest: bytes
    file_count: int

    def segments(self) -> Iterator[tuple[bytes, int, int]]:
        """Each token's name within the directory, start and end."""
        for position, length, path in _SEGMENTS.findall(self.tokens):
            yield _unescape(path).rpartition(b"/")[2], int(position), int(position) + int(length)


def files_of(runs: Iterable[Run]) -> dict[bytes, Extents]:
    """Tokens that name the same file are joined in the order in which they were written."""
    pieces: defaultdict[bytes, list[Extent]] = defaultdict(list)
    for run in runs:
        for name, start, end in run.segments():
            pieces[name].extend(run.stream.between(start, end))
    return {name: Extents(extents) for name, extents in pieces.items()}


class Folder:
    """A directory in the index: its subdirectories, and the runs of text that name its files."""

    __slots__ = ("__weakref__", "depth", "folders", "runs")

    def __init__(self, depth: int = 0) -> None:
        self.runs: list[Run] = []
        self.folders: dict[bytes, Folder] = {}
        self.depth = depth

    def add(self, line_number: int, stream: Extents, tokens: bytes, names: set[bytes]) -> None:
        self.runs.append(Run(line_number, stream, tokens, min(names), max(names), len(names)))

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
    """A checked manifest: its blocks in order, and its directories."""

    def __init__(self, text: bytes) -> None:
        """Raises InputError, naming the line, unless all of `text` is valid."""
        self.root = Folder()
        self.size = len(text)
        self.blocks: dict[Digest, None] = {}  # In the order of their first use.
        self._last_stream = (b"", Extents(()))  # Packed files make many lines share their blocks.
        start, number = 0, 1
        try:
            while (end := text.find(b"\n", start)) >= 0:
                self._add_line(number, text, start, end)
                start, number = end + 1, number + 1
            if start < len(text):
                raise InputError("no newline ends it, so it may be cut short")
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        self._check_conflicts()

    def _add_line(self, number: int, text: bytes, start: int, end: int) -> None:
        match = _LINE.fullmatch(text, start, end)
        if match is None:
            raise InputError(_explain(text[start:end]))
        path = _unescape(match["stream"])
        if path != b"." and not path.startswith(b"./"):
            raise InputError(f"the stream name {shown(match['stream'])} does not start with './'")
        folder = self.root.descend(path)
        if (locators := match["locators"]) != self._last_stream[0]:
            blocks = [block for block, _ in map(parse_locator, locators.split()) if block.size]
            self.blocks.update(dict.fromkeys(blocks))
            self._last_stream = locators, Extents(Extent(block, 0, block.size) for block in blocks)
        start = match.start("segments")
        while start < end:
            # A long line is cut between two files, so that one can be found without the rest.
            last = text.find(b" ", start + _RUN_BYTES, end)
            same = _SAME_NAME.match(text, last, end) if last >= 0 else None
            cut = same.end() if same else end
            _add_tokens(folder, number, self._last_stream[1], text[start:cut])
            start = cut

    def _check_conflicts(self) -> None:
        folders = [self.root]
        for folder in folders:
            if not folder.folders:
                continue
            folders.extend(folder.folders.values())
            below = sorted(folder.folders)
            for run in folder.runs:
                if bisect_left(below, run.lowest) == bisect_right(below, run.highest):
                    continue
                for name, _, _ in run.segments():
                    if name in folder.folders:
                        raise InputError(
                            f"line {run.line_number}: {quoted(name)} is both a file and a directory"
                        )


def _add_tokens(folder: Folder, number: int, stream: Extents, tokens: bytes) -> None:
    if names := _plain_names(tokens, stream.size):
        return folder.add(number, stream, tokens, names)
    by_folder: defaultdict[Folder, tuple[list[bytes], set[bytes]]] = defaultdict(
        lambda: ([], set())
    )
    for position, length, path in _SEGMENTS.findall(tokens):
        if int(position) + int(length) > stream.size:
            raise InputError(f"{quoted(path)} ends past the {stream.size} bytes of its stream")
        parent, _, name = _unescape(path).rpartition(b"/")
        owner = folder.descend(parent)
        if name != b"." or int(length):  # An empty "." marks an empty directory.
            check_name(name)
            by_folder[owner][0].append(b" %b:%b:%b" % (position, length, path))
            by_folder[owner][1].add(name)
    for owner, (own_tokens, own_names) in by_folder.items():
        owner.add(number, stream, b"".join(own_tokens), own_names)
    return None


def _plain_names(tokens: bytes, stream_size: int) -> set[bytes] | None:
    """The names, if all tokens are valid and name files in the line's own directory.

    This decides how long a large manifest takes to mount, so it has no loop in Python.
    """
    fields = tokens.replace(b" ", b":").split(b":")
    if len(fields) != 3 * tokens.count(b" ") + 1 or b"/" in tokens:
        return None
    if max(map(add, map(int, fields[1::3]), map(int, fields[2::3]))) > stream_size:
        return None
    names = fields[3::3]
    if b"\\" in tokens:
        if b"\\057" in tokens or b"\\000" in tokens:
            return None
        names = _unescape(b"/".join(names)).split(b"/")
    distinct = set(names)
    is_valid = distinct.isdisjoint((b".", b"..")) and max(map(len, names)) <= MAX_NAME_BYTES
    return distinct if is_valid else None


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
