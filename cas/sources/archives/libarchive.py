"""The formats that bsdtar turns into a tar for us: 7z and ISO 9660.

bsdtar picks the format by itself, and one that it knows, mtree, is a text that names local files.
So it only gets input that starts with the signature of 7z, or with zeros.
It also reads rar, but gives a part of a truncated one without a word.
"""

import logging
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import chain, islice

from cas.errors import CorruptError
from cas.sources.archives.members import ByteStream
from cas.sources.archives.programs import BSDTAR, INPUT

log = logging.getLogger(__name__)

ISO_HEAD_BYTES = 64 << 10

_ISO_BOOT_BYTES = 32 << 10
_SECTOR_BYTES = 2048
_CHUNKS_BEHIND = 8
_TO_TAR = ("-cf", "-", "--format=pax", "--options=hdrcharset=BINARY", f"@{INPUT}")


def is_7z(head: bytes) -> bool:
    return head.startswith(b"7z\xbc\xaf\x27\x1c")


def is_iso(head: bytes) -> bool:
    return head.startswith(b"CD001\x01", _ISO_BOOT_BYTES + 1)


def seven_zip_as_tar(descriptor: int) -> Generator[bytes, None, None]:
    """While it converts, bsdtar fills a member that fails its CRC with zeros, and says nothing.

    It does complain while it extracts, so a second one does that alongside.
    """
    with (
        closing(BSDTAR.run(_TO_TAR, descriptor)) as converted,
        closing(BSDTAR.run(["-xOf", INPUT], descriptor)) as extracted,
    ):
        lead = 0
        try:
            for chunk in converted:
                lead += len(chunk)
                while lead > 0 and (piece := next(extracted, b"")):
                    lead -= len(piece)
                yield chunk
        except CorruptError:
            list(islice(extracted, _CHUNKS_BEHIND))  # Its message is the better one.
            raise
        if lead <= 0:  # A tar is longer than its files, so by now the second has ended.
            raise CorruptError("its members are larger than it says")


def iso_as_tar(stream: ByteStream) -> Generator[bytes, None, None]:
    head = stream.peek(ISO_HEAD_BYTES)
    if any(
        head.startswith(b"NSR0", at + 1) for at in range(_ISO_BOOT_BYTES, len(head), _SECTOR_BYTES)
    ):
        log.warning("showing the ISO 9660 files of an image that also has UDF, which may have more")
    stream.skip_to(_ISO_BOOT_BYTES)
    image: Iterator[bytes] = chain([bytes(_ISO_BOOT_BYTES)], stream.rest())
    return BSDTAR.run(_TO_TAR, image)
