"""Reads ar, with GNU's and BSD's long names.

bsdtar 3.6 cannot do it for us: it skips every member on the way to tar, as none has a file type.
"""

import re
import struct
from collections.abc import Iterator

from cas.errors import CorruptError
from cas.sources.archives.members import ByteStream, Kind, Member, readable

_SIGNATURE = b"!<arch>\n"
_HEADER = struct.Struct("16s12s12x8s10s2s")  # Name, time, mode, size and an end mark.
_MAX_NAMES_BYTES = 16 << 20
_NAME_END = re.compile(rb"/?\n|\0|\Z")
_SYMBOL_TABLES = re.compile(rb"/|/SYM64/|/<\w+>/|__\.SYMDEF.*")


def is_ar(head: bytes) -> bool:
    return head.startswith(_SIGNATURE)


def is_deb(head: bytes) -> bool:
    return head.startswith(_SIGNATURE + b"debian-binary")


def ar_members(stream: ByteStream) -> Iterator[Member]:
    stream.read(len(_SIGNATURE))
    long_names = b""
    while stream.peek(1):
        start = stream.position
        name, mtime, mode, length, mark = map(
            bytes.rstrip, _HEADER.unpack(stream.read(_HEADER.size))
        )
        try:
            if mark != b"`" or not length.isdigit():
                raise ValueError
            end = stream.position + int(length)
            if name == b"//":
                long_names = _names(stream, int(length), end)
            elif name.startswith(b"#1/"):
                name = _names(stream, int(name[3:]), end).rstrip(b"\0")
            is_table = name == b"//" or _SYMBOL_TABLES.fullmatch(name)
            path = (
                _long_name(long_names, int(name[1:]))
                if name[1:].isdigit() and name[:1] == b"/"
                else name.removesuffix(b"/")
            )
            member = Member(
                path, Kind.FILE, readable(int(mode or b"644", 8)), int(mtime or b"0") * 10**9
            )
        except ValueError:
            raise CorruptError(f"the ar header at byte {start} is damaged") from None
        if not is_table:
            size = end - stream.position
            yield member._replace(size=size, content=stream.content(size))
        stream.skip_to(end)
        if end % 2 and stream.peek(1):
            stream.read(1)


def _names(stream: ByteStream, size: int, end: int) -> bytes:
    if not 0 <= size <= min(_MAX_NAMES_BYTES, end - stream.position):
        raise ValueError
    return stream.read(size)


def _long_name(names: bytes, offset: int) -> bytes:
    if offset >= len(names) or not (end := _NAME_END.search(names, offset)):
        raise ValueError
    return names[offset : end.start()]
