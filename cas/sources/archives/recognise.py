"""Tells by its first bytes what some content is."""

import logging
import re
from enum import Enum, auto

from cas.errors import CorruptError, InputError, PageError
from cas.sources.archives.inputs import Input
from cas.sources.archives.tar import HEADER_BYTES, is_tar
from cas.sources.archives.zip import is_zip
from cas.util.compression import decompressor_for
from cas.util.text import quoted

log = logging.getLogger(__name__)

ZIP_NAME = re.compile(rb"\.(zip|jar|whl|war|aar|apk|egg|nupkg|vsix|pyz|pex)$", re.I)
_TAR_NAME = re.compile(rb"\.(tar(\.\w+)?|tgz|tbz2?|txz|tzst|crate)$", re.I)
_PAGE = re.compile(
    rb"(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*|<!--.*?-->\s*){0,4}<(!doctype )?html", re.I | re.S
)
_PAGE_NAME = re.compile(rb"\.x?html?$", re.I)
_ENOUGH_BYTES = 16 << 10
_MOST_BYTES = 2 << 20  # bzip2 gives nothing until it has a whole block.


class Format(Enum):
    TAR = auto()
    ZIP = auto()
    FILE = auto()


def has_archive_name(name: bytes) -> bool:
    return bool(_TAR_NAME.search(name) or ZIP_NAME.search(name))


async def recognise(
    source: Input, name: bytes, *, allow_page: bool = False
) -> tuple[Format, bytes]:
    """Also returns the bytes that were read to tell."""
    head = b""
    while len(head) < _MOST_BYTES and (chunk := await source.read()):
        head += chunk
        if is_zip(head):
            return Format.ZIP, head
        if len(head) >= _ENOUGH_BYTES and len(_unpacked(head)[0]) >= HEADER_BYTES:
            break
    unpacked, problem = _unpacked(head)
    if is_tar(unpacked):
        return Format.TAR, head
    if ZIP_NAME.search(name) and b"PK\x03\x04" in head:  # After a script that runs it.
        return Format.ZIP, head
    is_named_archive = has_archive_name(name)
    is_remote = "stat" not in source.version
    if is_page(head) and (
        is_named_archive or (is_remote and not (allow_page or _PAGE_NAME.search(name)))
    ):
        raise PageError(
            f"{source.name} is an HTML page, perhaps an error or a login, not an archive"
        )
    is_compressed = decompressor_for(head) is not None
    if is_named_archive and len(unpacked) < HEADER_BYTES and (is_compressed or not head):
        raise InputError(f"cannot unpack {source.name}: {problem}")
    if unpacked[257:262] == b"ustar":
        raise InputError(f"cannot unpack {source.name}: its first tar header is damaged")
    if is_named_archive and is_remote:
        raise InputError(f"{source.name} is not an archive; it starts with {quoted(head)}")
    if is_named_archive:
        log.warning("%s is not an archive, so it is shown as a file", source.name)
    return Format.FILE, head


def is_page(head: bytes) -> bool:
    return bool(_PAGE.match(head, 0, 4096))


def _unpacked(head: bytes) -> tuple[bytes, str]:
    """And why there is no more of it."""
    decompress = None if is_tar(head) else decompressor_for(head)
    unpacked = b"" if decompress else head
    try:
        for chunk in decompress(iter([head])) if decompress else ():
            unpacked += chunk
            if len(unpacked) >= _ENOUGH_BYTES:
                break
    except CorruptError as error:  # Only the start is here, so that is to be expected.
        return unpacked, str(error)
    return unpacked, "the archive is truncated"
