"""Text that comes from users and servers: reading it, and showing it safely."""

import codecs
import os
import re
from functools import partial
from itertools import islice
from pathlib import Path

from cas.errors import InputError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_WIDE_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_URL_USER = re.compile(r"(?<=://)[^/\n]*@")
# With a slash in it, a password passes for a port and a path. But it is not a number.
_URL_PASSWORD = re.compile(r"(?<=://)[^/:\[\s]*:(?!\d*(?:$|[/:\s'\",;)?#]))[^@\n]*@")
_URL_QUERY = re.compile(r"(://[^\s?#]*\?)[^\s#]*[^\s#:,;)'\"]")
_EXCERPT_LENGTH = 80
_PIECE_BYTES = 1 << 20


def read_saved_text(path: Path, limit: int) -> bytes:
    """A text file as UTF-8 with Unix line ends, whichever way an editor or a shell saved it."""
    try:
        with path.open("rb") as file:
            # A read of `limit` would set that much memory aside first.
            size = os.fstat(file.fileno()).st_size
            pieces = iter(partial(file.read, _PIECE_BYTES), b"") if size <= limit else ()
            data = b"".join(islice(pieces, limit // _PIECE_BYTES + 1))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if max(size, len(data)) > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes")
    if encoding := _wide_encoding(data):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise InputError(f"{path} is not valid {encoding.upper()}; save it as UTF-8") from None
    if b"\r" in data:  # One byte is far quicker to look for than two.
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removeprefix(codecs.BOM_UTF8)


def _wide_encoding(data: bytes) -> str | None:
    for marks, encoding in _WIDE_MARKS:
        if data.startswith(marks):
            return encoding
    # Our formats all start with ASCII, so alternating NULs show UTF-16 without a mark.
    nuls = [byte == 0 for byte in data[:4]]
    if nuls == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if nuls == [True, False, True, False] else None


def printable(text: str | bytes) -> str:
    """`text` on one line, with whatever a terminal would interpret written as an escape."""
    return "".join(
        character if character.isprintable() else _escape(character)
        for character in os.fsdecode(text)
    )


def _escape(character: str) -> str:
    if "\udc80" <= character <= "\udcff":  # A byte that was not UTF-8.
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode()


def quoted(text: str | bytes) -> str:
    """A short excerpt of untrusted text, for a message."""
    ellipsis = "..." if len(text) > _EXCERPT_LENGTH else ""
    return f"'{printable(text[:_EXCERPT_LENGTH])}{ellipsis}'"


def without_user(url: str) -> str:
    """`url` without the user name and password, which do not identify content."""
    return _URL_USER.sub("", url)


def redacted(text: str) -> str:
    """`text` with the parts of any URL that can hold a secret left out."""
    return _URL_QUERY.sub(r"\1...", without_user(_URL_PASSWORD.sub("", text)))


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.0f} {unit}" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} TiB"
