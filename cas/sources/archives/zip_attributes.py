"""A zip member's name, kind, mode and time, which each system writes in its own way."""

import calendar
import re
import stat
import struct
from zipfile import ZipInfo

from zlib_ng import zlib_ng

from cas.sources.archives.members import Kind, readable
from cas.tree import DEFAULT_MTIME_NS, MAX_TARGET_BYTES

_UNIX_SYSTEMS = (3, 19)
_UTF8_NAME = 0x800
_DOS_DIRECTORY = 0x10
_TIMES_FIELD, _NTFS_FIELD, _OLD_UNIX_FIELDS = 0x5455, 0x000A, (0x5855, 0x000D)
_UNICODE_PATH_FIELD = 0x7075
_NTFS_EPOCH_NS = -11_644_473_600 * 10**9

_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
_ASCII = bytes(range(128))
# What cp437 and cp850 do not agree is a letter, or two katakana of cp932 in a row.
_NOT_WESTERN = re.compile(rb"[\x9b-\x9f\xa8-\xe0\xe2-\xff]|\x83.\x83")
# In the code pages of East Asia, a character's second byte may be that of a backslash.
_PAIR_OR_BACKSLASH = re.compile(rb"([\x81-\xfe][\x40-\xfe])|\\")


def member_paths(infos: list[ZipInfo]) -> list[bytes]:
    """A zip does not say which code page it is in, so all its names are judged together."""
    paths = [_stated_path(info) for info in infos]
    from_dos = [at for at, info in enumerate(infos) if info.create_system not in _UNIX_SYSTEMS]
    legacy = {at for at in from_dos if not _is_utf8(paths[at])}
    is_western = _is_western(b"/".join(paths[at] for at in legacy))
    for at in from_dos:
        path = paths[at]
        if at in legacy and is_western:
            path = path.decode("cp437").encode()
        if b"/" in path:
            paths[at] = path
        elif at in legacy and not is_western:
            paths[at] = _PAIR_OR_BACKSLASH.sub(lambda match: match[1] or b"/", path)
        else:
            paths[at] = path.replace(b"\\", b"/")  # As some Windows programs write them.
    return paths


def _stated_path(info: ZipInfo) -> bytes:
    # zipfile has decoded the name; either codec gives its bytes back.
    path = info.orig_filename.encode("utf-8" if info.flag_bits & _UTF8_NAME else "cp437")
    if b"up" not in info.extra:  # That field's tag.
        return path
    field = _extra_fields(info.extra).get(_UNICODE_PATH_FIELD, b"")
    return (field[:5] == struct.pack("<BI", 1, zlib_ng.crc32(path)) and field[5:]) or path


def _is_utf8(path: bytes) -> bool:
    return path.decode(errors="ignore").encode() == path


def _is_western(names: bytes) -> bool:
    """Whether, read as cp437, they have a few accented letters among plain ones."""
    words = b"".join(word for word in _WORD.findall(names) if not word.isascii())
    return 2 * len(words.translate(None, _ASCII)) < len(words) and not _NOT_WESTERN.search(names)


def kind_and_mode(info: ZipInfo, path: bytes) -> tuple[Kind, int]:
    mode = info.external_attr >> 16 if info.create_system in _UNIX_SYSTEMS else 0
    is_marked = stat.S_ISDIR(mode) if stat.S_IFMT(mode) else info.external_attr & _DOS_DIRECTORY
    if path.endswith(b"/") or (is_marked and not info.file_size):
        # Some writers give every member the mode of a file.
        return Kind.DIRECTORY, mode & 0o777 if mode & 0o100 else 0o755
    if stat.S_ISLNK(mode) and 0 < info.file_size <= MAX_TARGET_BYTES:
        return Kind.SYMLINK, 0o777
    return Kind.FILE, readable(mode & 0o777 or 0o644)


def mtime_ns(info: ZipInfo) -> int:
    fields = _extra_fields(info.extra)
    times = fields.get(_TIMES_FIELD, b"")
    if len(times) >= 5 and times[0] & 1:
        return _unix_time_ns(times[1:5], info)
    times = fields.get(_NTFS_FIELD, b"")
    if times[4:8] == b"\x01\0\x18\0" and (ticks := int.from_bytes(times[8:16], "little")):
        return _NTFS_EPOCH_NS + 100 * ticks
    for tag in _OLD_UNIX_FIELDS:
        if len(times := fields.get(tag, b"")) >= 8:
            return _unix_time_ns(times[4:8], info)
    try:  # The plain time has no zone. Taking it for UTC gives everyone the same tree.
        return calendar.timegm(info.date_time) * 10**9
    except ValueError:
        return DEFAULT_MTIME_NS


def _unix_time_ns(field: bytes, info: ZipInfo) -> int:
    """Only the plain time tells whether its top bit means before 1970 or after 2038."""
    return int.from_bytes(field, "little", signed=info.date_time[0] < 2038) * 10**9


def _extra_fields(extra: bytes) -> dict[int, bytes]:
    fields, position = {}, 0
    while position + 4 <= len(extra):
        tag, length = struct.unpack_from("<HH", extra, position)
        position += 4 + length
        fields[tag] = extra[position - length : position]
    return fields
