"""Bytes as a blocking iterator of chunks, for worker threads."""

import _thread
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from stat import S_ISREG

from cas.errors import InputError, NotFoundError
from cas.util.deep_paths import call_at

Content = bytes | Iterable[bytes]

CHUNK_BYTES = 1 << 20
_NO_END = 1 << 63


def chunks_of(content: Content) -> Iterable[bytes]:
    return [content] if isinstance(content, bytes) else content


def file_chunks(descriptor: int, offset: int, end: int = _NO_END) -> Iterator[bytes]:
    while chunk := os.pread(descriptor, min(CHUNK_BYTES, end - offset), offset):
        yield chunk
        offset += len(chunk)


@contextmanager
def opened_in_generator(path: Path | bytes, flags: int = 0) -> Iterator[int]:
    """One that is left half read ends wherever it is dropped, which may be the event loop."""
    descriptor = call_at(os.open, path, os.O_RDONLY | os.O_NONBLOCK | flags)
    try:
        yield descriptor
    finally:
        if threading.get_ident() == threading.main_thread().ident and not sys.is_finalizing():
            # Closing asks the filesystem. A `Thread` takes locks, which a finalizer must not.
            _thread.start_new_thread(os.close, (descriptor,))
        else:
            os.close(descriptor)


def path_chunks(path: Path, offset: int = 0, end: int = _NO_END) -> Iterator[bytes]:
    try:
        with opened_in_generator(path) as descriptor:
            if not S_ISREG(os.fstat(descriptor).st_mode):
                raise InputError(f"{path} is not a regular file")
            yield from file_chunks(descriptor, offset, end)
    except OSError as error:
        is_absent = isinstance(error, FileNotFoundError | NotADirectoryError)
        kind = NotFoundError if is_absent else InputError
        raise kind(f"cannot read {path}: {error.strerror}") from None


def joined(limit: int, name: str, chunks: Iterable[bytes]) -> bytes:
    pieces, size = [], 0
    for chunk in chunks:
        size += len(chunk)
        if size > limit:
            raise InputError(f"{name} is larger than the limit of {limit:,} bytes")
        pieces.append(chunk)
    return b"".join(pieces)


def counted(chunks: Iterable[bytes], advance: Callable[[int], None]) -> Iterator[bytes]:
    for chunk in chunks:
        advance(len(chunk))
        yield chunk
