"""The compression that may be around an archive or a file."""

import re
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import NamedTuple

from cas.sources.archives.programs import BROTLI, BSDCAT, INPUT, LZOP
from cas.sources.archives.tar import is_tar
from cas.util.compression import Decompress, decompressor_for, lzma_chunks

SUFFIX = rb"\.(gz|bz2|xz|zstd?|lz4|lz|lzma|lzo|z|br)"

_COMPRESS = b"\x1f\x9d"
# lz4's two formats, lzip, compress, and the headers that an rpm has before its payload.
_FOR_BSDCAT = (
    b"\x04\x22\x4d\x18",
    b"\x02\x21\x4c\x18",
    b"LZIP\x01",
    _COMPRESS,
    b"\xed\xab\xee\xdb",
)
_LZOP = b"\x89LZO\0\r\n\x1a\n"
# It has no signature: these are the usual settings, a dictionary's size, a size and a zero.
_LZMA = re.compile(rb"\x5d\0...(\xff{8}|.{5}\0\0\0)\0", re.S)


class Wrapper(NamedTuple):
    """One kind of compression."""

    decompress: Callable[[Iterator[bytes]], Generator[bytes, None, None]]
    is_program: bool = True
    marks_its_end: bool = True


def wrapper_of(head: bytes, name: bytes) -> Wrapper | None:
    """By the first bytes of a file, or by its name where the format has no signature."""
    if is_tar(head):
        return None
    if head.startswith(_FOR_BSDCAT):
        return Wrapper(partial(BSDCAT.run, [INPUT]), marks_its_end=not head.startswith(_COMPRESS))
    if head.startswith(_LZOP):
        return Wrapper(partial(LZOP.run, ["-dc"]))
    if decompress := decompressor_for(head):
        return Wrapper(partial(_closable, decompress), is_program=False)
    if _LZMA.match(head) or name.lower().endswith((b".lzma", b".tlz")):
        return Wrapper(partial(_closable, lzma_chunks), is_program=False)
    return Wrapper(partial(BROTLI.run, ["-dc"])) if name.lower().endswith(b".br") else None


def _closable(decompress: Decompress, chunks: Iterator[bytes]) -> Generator[bytes, None, None]:
    yield from decompress(chunks)


def decompressed_name(name: bytes) -> bytes:
    stem = re.sub(SUFFIX + b"$", b"", name, flags=re.I)
    return name if stem in (b"", b".", b"..") else stem
