"""Content-Encoding, which servers apply unasked, and also claim for files that are compressed."""

import re
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from itertools import chain

from cas.errors import CorruptError, InputError, UnsupportedError
from cas.util import compression
from cas.util.text import format_size, quoted

HEAD_BYTES = 256 << 10  # zstd gives nothing until it has a whole block.
FREE_BYTES = 8 << 30
MAX_RATIO = 200

_MAX_LAYERS = 5
_SUFFIXES = {"gzip": "gz|crate", "zstd": "zst", "bzip2": "bz2?", "xz": "xz", "br": r"\.br"}
_DECOMPRESSORS = {
    "gzip": compression.gzip_chunks,
    "zstd": compression.whole_zstd_chunks,
    "bzip2": compression.bzip2_chunks,
    "xz": compression.xz_chunks,
}


class Decoding(Enum):
    """When a Content-Encoding is undone."""

    NEVER = auto()
    ALWAYS = auto()
    # As in Bazel: not for a name such as `a.tgz`, whether it was asked for or redirected to.
    UNLESS_NAMED = auto()
    # By what is inside too: `a.tgz` may be compressed twice, and a layer's name says nothing.
    AUTO = auto()


def layers_to_undo(
    decoding: Decoding, encodings: Sequence[str], names: Sequence[str], head: bytes
) -> Sequence[str]:
    """`encodings` are in the order in which they were applied, and `head` starts the body."""
    if decoding is Decoding.NEVER:
        return ()
    suffix = _SUFFIXES.get(encodings[0])
    if decoding is Decoding.ALWAYS or not suffix:
        return encodings

    def is_named(suffix: str) -> bool:
        return any(re.search(f"({suffix})$", name, re.I) for name in names)

    is_the_file = is_named(suffix)
    if decoding is Decoding.AUTO:
        inside = _inside(head, encodings)
        is_the_file |= inside[257:262] == b"ustar" and not is_named(r"\.tar")
        is_the_file &= compression.decompressor_for(inside) is None
    return encodings[1:] if is_the_file else encodings


def _inside(head: bytes, encodings: Sequence[str]) -> bytes:
    try:
        if encodings == ["zstd"]:
            return next(compression.zstd_chunks(iter([head]), 512), b"")
        return next(decoded(iter([head]), encodings, ""), b"")
    except (CorruptError, UnsupportedError):
        return b""


def decoded(chunks: Iterator[bytes], encodings: Sequence[str], name: str) -> Iterator[bytes]:
    room = FREE_BYTES

    def counted() -> Iterator[bytes]:
        nonlocal room
        for chunk in chunks:
            room += MAX_RATIO * len(chunk)
            yield chunk

    if len(encodings) > _MAX_LAYERS:
        raise UnsupportedError(f"{name} is sent in more than {_MAX_LAYERS} encodings")
    content = counted()
    for encoding in reversed(encodings):
        if encoding != "deflate" and encoding not in _DECOMPRESSORS:
            raise UnsupportedError(
                f"{name} is sent with the Content-Encoding {quoted(encoding)}, "
                "which fsmount cannot undo"
            )
        content = _undo(encoding, content)
    try:
        for chunk in content:
            if (room := room - len(chunk)) < 0:
                limit = f"{format_size(FREE_BYTES)} plus {MAX_RATIO} times its size"
                raise InputError(f"{name} decodes to more than the limit of {limit}")
            yield chunk
    except CorruptError as error:
        raise CorruptError(f"cannot undo the Content-Encoding of {name}: {error}") from None


def _undo(encoding: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
    head = b""
    while len(head) < 8 and (chunk := next(chunks, b"")):
        head += chunk
    whole = chain([head], chunks)
    if encoding == "deflate" and head:  # It should have zlib's framing, but some leave that out.
        is_framed = head[0] & 15 == 8 and int.from_bytes(head[:2]) % 31 == 0
        yield from (compression.zlib_chunks if is_framed else compression.deflate_chunks)(whole)
    elif head and compression.decompressor_for(head) is _DECOMPRESSORS[encoding]:
        yield from _DECOMPRESSORS[encoding](whole)
    else:  # The label is false, as when a proxy has decoded the body and left the header.
        yield from whole
    for _ in chunks:  # Only the end of the transfer shows that it was whole.
        pass
