"""Content-Encoding, which servers apply unasked, and also claim for files that are compressed."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import Enum, auto
from itertools import chain

from cas.errors import CorruptError, UnsupportedError
from cas.util import compression
from cas.util.text import quoted

HEAD_BYTES = 1024  # Enough to see through one layer of gzip.

_MAX_LAYERS = 5
_SUFFIXES = {"gzip": "gz|crate", "zstd": "zst", "bzip2": "bz2?", "xz": "xz", "br": r"\.br"}


class Decoding(Enum):
    """When a Content-Encoding is undone."""

    NEVER = auto()
    ALWAYS = auto()
    # As in Bazel: not for a name such as `a.tgz`, whether it was asked for or redirected to.
    UNLESS_NAMED = auto()
    # The same, except that such a file is decoded if it turns out to be compressed twice.
    AUTO = auto()


def layers_to_undo(
    decoding: Decoding, encodings: Sequence[str], names: Sequence[str], head: bytes
) -> Sequence[str]:
    """`encodings` are in the order in which they were applied, and `head` starts the body."""
    if decoding is Decoding.NEVER or not encodings:
        return ()
    suffix = _SUFFIXES.get(encodings[0])
    is_named = suffix and any(re.search(f"({suffix})$", name, re.I) for name in names)
    if not is_named or decoding is Decoding.ALWAYS:
        return encodings
    if decoding is Decoding.AUTO:
        with suppress(CorruptError, UnsupportedError):
            if compression.decompressor_for(next(decoded(iter([head]), encodings, ""), b"")):
                return encodings
    return encodings[1:]


def decoded(chunks: Iterator[bytes], encodings: Sequence[str], name: str) -> Iterator[bytes]:
    if len(encodings) > _MAX_LAYERS:
        raise UnsupportedError(f"{name} is sent in more than {_MAX_LAYERS} encodings")
    for encoding in reversed(encodings):
        if encoding not in ("gzip", "deflate", "zstd", "bzip2", "xz"):
            raise UnsupportedError(
                f"{name} is sent with the Content-Encoding {quoted(encoding)}, "
                "which fsmount cannot undo"
            )
        chunks = _undo(encoding, chunks)
    return chunks


def _undo(encoding: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
    head = b""
    while len(head) < 8 and (chunk := next(chunks, b"")):
        head += chunk
    whole = chain([head], chunks)
    if encoding == "deflate" and head:  # It should have zlib's framing, but some leave that out.
        is_framed = head[0] & 15 == 8 and int.from_bytes(head[:2]) % 31 == 0
        yield from (compression.zlib_chunks if is_framed else compression.deflate_chunks)(whole)
    elif decompress := compression.decompressor_for(head):
        yield from decompress(whole)
    else:  # The label is false, as when a proxy has decoded the body and left the header.
        yield from whole
    for _ in chunks:  # Only the end of the transfer shows that it was whole.
        pass
