"""Tells by its first bytes what some content is."""

import logging
import re
from contextlib import closing
from enum import Enum, auto

from cas.errors import CorruptError, InputError, PageError, UnsupportedError
from cas.sources.archives.ar import is_ar, is_deb
from cas.sources.archives.cpio import is_cpio
from cas.sources.archives.inputs import Input
from cas.sources.archives.libarchive import ISO_HEAD_BYTES, is_7z, is_iso
from cas.sources.archives.tar import HEADER_BYTES, is_tar
from cas.sources.archives.wrappers import SUFFIX, wrapper_of
from cas.sources.archives.zip import ends_as_zip, is_zip
from cas.util.pages import has_html_name, is_page
from cas.util.text import quoted
from cas.util.threads import run_blocking

log = logging.getLogger(__name__)

ZIP_NAME = re.compile(rb"\.(zipx?|jar|whl|war|aar|apk|egg|nupkg|vsix|pyz|pex)$", re.I)
_TAR_NAME = re.compile(rb"\.(tar(%b)?|tgz|tbz2?|txz|tzst|tlz|crate)$" % SUFFIX, re.I)
_OTHER_NAME = re.compile(rb"(\.(7z|deb|rpm|iso|cpio)|%b)$" % SUFFIX, re.I)
_RPM = b"\xed\xab\xee\xdb"
_ENOUGH_BYTES = 16 << 10
_MOST_BYTES = 16 << 20  # Some compressors give nothing until they have a whole block.


class Format(Enum):
    """What some content is, once it is decompressed."""

    TAR = auto()
    ZIP = auto()
    FILE = auto()
    ZIP_OR_FILE = auto()  # Only its end can tell, as a zip may follow a program.
    # These are opened only on request.
    AR = auto()
    COMPRESSED_FILE = auto()
    CPIO = auto()
    DEB = auto()
    ISO = auto()
    SEVEN_ZIP = auto()


def has_archive_name(name: bytes) -> bool:
    return bool(_TAR_NAME.search(name) or ZIP_NAME.search(name))


async def recognise(
    source: Input, name: bytes, *, allow_page: bool = False, unpack: bool = False
) -> tuple[Format, bytes]:
    """Also returns the bytes that were read to tell. `unpack` asks for every format."""
    head, wanted, is_all = b"", ISO_HEAD_BYTES if unpack else _ENOUGH_BYTES, False
    is_named_archive = has_archive_name(name) or bool(unpack and _OTHER_NAME.search(name))
    while True:
        while len(head) < wanted and not is_all:
            chunk = await source.read()
            head, is_all = head + chunk, not chunk
            if is_zip(head):
                return Format.ZIP, head
        if head.startswith(_RPM):
            return Format.CPIO if unpack else Format.FILE, head
        try:
            inner, problem = await run_blocking(_decompressed, head, name)
        except UnsupportedError as error:
            if is_named_archive or unpack:
                raise InputError(f"cannot unpack {source.name}: {error}") from None
            return Format.FILE, head
        if is_all or len(inner) >= HEADER_BYTES or len(head) >= _MOST_BYTES or is_page(head):
            break
        wanted = min(4 * len(head), _MOST_BYTES)

    if is_tar(inner):
        return Format.TAR, head
    if ZIP_NAME.search(name) and b"PK\x03\x04" in head:  # After a script that runs it.
        return Format.ZIP, head
    if is_page(head) and (
        is_named_archive or (_is_remote(source) and not (allow_page or has_html_name(name)))
    ):
        raise PageError(
            f"{source.name} is an HTML page, perhaps an error or a login, not an archive"
        )
    if inner[257:265] in (b"ustar\x0000", b"ustar  \0"):
        raise InputError(f"cannot unpack {source.name}: its first tar header is damaged")
    is_compressed = wrapper_of(head, name) is not None
    if unpack and (kind := _on_request(head, inner, is_compressed)):
        return kind, head
    if is_named_archive and len(inner) < HEADER_BYTES and (is_compressed or not head):
        raise InputError(f"cannot unpack {source.name}: {problem}")
    if (unpack or ZIP_NAME.search(name)) and (not is_all or ends_as_zip(head)):
        return Format.ZIP_OR_FILE, head
    if is_named_archive or unpack:
        report_no_archive(source, name, head)
    return Format.FILE, head


def report_no_archive(source: Input, name: bytes, head: bytes) -> None:
    """A download that is named like an archive and is none has most likely gone wrong."""
    if _is_remote(source) and (has_archive_name(name) or _OTHER_NAME.search(name)):
        raise InputError(f"{source.name} is not an archive; it starts with {quoted(head)}")
    log.warning("%s is not an archive, so it is shown as a file", source.name)


def _is_remote(source: Input) -> bool:
    return "stat" not in source.version


def _on_request(head: bytes, inner: bytes, is_compressed: bool) -> Format | None:
    if is_cpio(inner):
        return Format.CPIO
    if is_compressed:
        return Format.COMPRESSED_FILE
    tests = (
        (is_deb, Format.DEB),
        (is_ar, Format.AR),
        (is_7z, Format.SEVEN_ZIP),
        (is_iso, Format.ISO),
    )
    return next((kind for test, kind in tests if test(head)), None)


def _decompressed(head: bytes, name: bytes) -> tuple[bytes, str]:
    """Its start, and why there is no more of it."""
    inner, problem = b"", "the archive is truncated"
    if (wrapper := wrapper_of(head, name)) is None:
        return head, problem
    try:
        with closing(wrapper.decompress(iter([head]))) as chunks:
            for chunk in chunks:
                if len(inner := inner + chunk) >= _ENOUGH_BYTES:
                    break
    except CorruptError as error:  # Only the start is here, so that is to be expected.
        problem = str(error)
    return inner, problem
