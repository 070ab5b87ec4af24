"""An image in an uncompressed tar on the disk, read in place. The methods block."""

import os
import posixpath
import tarfile
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from cas.clients.http.files import Work
from cas.errors import InputError, NotFoundError
from cas.util.chunks import file_chunks
from cas.util.text import quoted

T = TypeVar("T")

Spans = dict[str, range]


class PlainTar:
    """Finds each file of a tar by its headers."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._known: tuple[object, Spans] = None, {}

    def is_readable(self) -> bool:
        """Not if it is compressed or damaged, or has links in it."""
        with suppress(OSError, InputError):
            if self._path.is_file():  # Opening a pipe would wait for a writer.
                with self._path.open("rb") as file:
                    return bool(self._spans(file))
        return False

    def consume(self, name: str, work: Work[T]) -> T:
        try:
            file = self._path.open("rb")
        except OSError as error:
            raise InputError(f"cannot read {self._path}: {error.strerror}") from None
        with file:
            if (span := self._spans(file).get(name)) is None:
                raise NotFoundError(f"{self._path} has no file {quoted(name)}")
            return work(file_chunks(file.fileno(), span.start, span.stop))

    def _spans(self, file: BinaryIO) -> Spans:
        """From the headers alone, and again if the image has been packaged anew."""
        status = os.fstat(file.fileno())
        version, spans = self._known
        if version != (now := (status.st_ino, status.st_size, status.st_ctime_ns)):
            try:
                with tarfile.open(fileobj=file, mode="r:") as archive:
                    spans = dict(self._span(each) for each in archive if not each.isdir())
            except (tarfile.TarError, ValueError, OverflowError, RecursionError) as error:
                raise InputError(f"{self._path} is no longer a plain tar: {error}") from None
            self._known = now, spans
        return spans

    @staticmethod
    def _span(member: tarfile.TarInfo) -> tuple[str, range]:
        # With a negative size, some versions of tarfile read one header for ever.
        if not member.isreg() or member.issparse() or member.size < 0:
            raise ValueError(f"{quoted(member.name)} is not a regular file")
        start = member.offset_data
        return posixpath.normpath(member.name).lstrip("/"), range(start, start + member.size)
