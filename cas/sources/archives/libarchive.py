"""The formats that bsdtar turns into a tar for us: 7z, rar, cab, xar and ISO 9660.

bsdtar picks the format by itself, and one that it knows, mtree, is a text that names local files.
So it only gets input that starts with a binary signature of these, or with zeros.
"""

import logging
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import chain

from cas.sources.archives.members import ByteStream
from cas.sources.archives.programs import BSDTAR, INPUT

log = logging.getLogger(__name__)

ISO_HEAD_BYTES = 64 << 10

_SIGNATURES = (b"7z\xbc\xaf\x27\x1c", b"Rar!\x1a\x07", b"MSCF\0\0\0\0", b"xar!\0")
_ISO_BOOT_BYTES = 32 << 10
_SECTOR_BYTES = 2048
_TO_TAR = ("-cf", "-", "--format=pax", "--options=hdrcharset=BINARY", f"@{INPUT}")


def is_indexed(head: bytes) -> bool:
    """Whether it is one of the formats that must be on a disk to be read."""
    return head.startswith(_SIGNATURES)


def is_iso(head: bytes) -> bool:
    return head.startswith(b"CD001\x01", _ISO_BOOT_BYTES + 1)


def indexed_as_tar(descriptor: int) -> Generator[bytes, None, None]:
    """While it converts, bsdtar fills a member that fails its CRC with zeros, and says nothing.

    It does complain while it extracts, so a second one does that alongside.
    """
    with (
        closing(BSDTAR.run(_TO_TAR, descriptor)) as converted,
        closing(BSDTAR.run(["-xOf", INPUT], descriptor)) as extracted,
    ):
        lead = 0
        for chunk in converted:
            lead += len(chunk)
            while lead > 0 and (piece := next(extracted, b"")):
                lead -= len(piece)
            yield chunk
        for _ in extracted:
            pass


def iso_as_tar(stream: ByteStream) -> Generator[bytes, None, None]:
    head = stream.peek(ISO_HEAD_BYTES)
    if any(
        head.startswith(b"NSR0", at + 1) for at in range(_ISO_BOOT_BYTES, len(head), _SECTOR_BYTES)
    ):
        log.warning("showing the ISO 9660 files of an image that also has UDF, which may have more")
    stream.skip_to(_ISO_BOOT_BYTES)
    image: Iterator[bytes] = chain([bytes(_ISO_BOOT_BYTES)], stream.rest())
    return BSDTAR.run(_TO_TAR, image)
