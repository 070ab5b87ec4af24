"""Between the protocol's paths and locators, and ours."""

from contextlib import suppress
from functools import cache
from typing import TypeVar

from google.protobuf.any_pb2 import Any
from google.protobuf.message import DecodeError, Message

from cas.digest import Digest
from cas.errors import InputError
from cas.util.text import quoted
from fsmount.edits.layer import NAME_MAX
from fsmount.outputs.protos.service_pb2 import BatchStatResponse, FileArtifactLocator

M = TypeVar("M", bound=Message)

MAX_PATH_BYTES = 4095

_PACKAGE = "bazel_output_service_rev2"
_FILE_TYPE = f"/{_PACKAGE}.FileArtifactLocator"


def holds(packed: Any, kind: type[Message]) -> bool:
    return packed.type_url.rpartition("/")[2] == f"{_PACKAGE}.{kind.__name__}"


def unpacked(packed: Any, kind: type[M]) -> M:
    with suppress(DecodeError):
        if holds(packed, kind):
            return kind.FromString(packed.value)
    raise InputError(f"{quoted(packed.type_url)} was sent in place of a valid {kind.__name__}")


def path_bytes(text: str) -> bytes:
    """Bazel 7 sends each byte of a path as one character. Other clients send Unicode."""
    if not text.isascii():
        with suppress(UnicodeError):
            return text.encode("latin-1").decode().encode()
    return text.encode()


def checked_path(text: str) -> bytes:
    """Like a/b, and inside the tree."""
    path = path_bytes(text)
    names = path.split(b"/")
    if not names[0] or b".." in names or b"\0" in path:
        raise InputError(f"{quoted(text)} is not a path inside the output tree")
    if len(path) > MAX_PATH_BYTES or max(map(len, names)) > NAME_MAX:
        raise InputError(f"{quoted(text)} is too long for a path, or has a name that is")
    if not (path := b"/".join(name for name in names if name not in (b"", b"."))):
        raise InputError(f"{quoted(text)} is the output tree itself")
    return path


# The answers to BatchStat, each as a response of its own. End to end, they are one response.


def _answer(stat: BatchStatResponse.Stat | None) -> bytes:
    return BatchStatResponse(responses=[BatchStatResponse.Response(stat=stat)]).SerializeToString()


ABSENT = _answer(None)
UNTOLD = _answer(BatchStatResponse.Stat())  # Bazel then looks for itself.
DIRECTORY = _answer(BatchStatResponse.Stat(directory={}))


class FileAnswers:
    """Makes the answers for files, of which a sweep needs one for every output."""

    def __init__(self, *, is_brief: bool) -> None:
        """A brief one leaves the host out of the type's URL, where no reader needs it."""
        self._url = _FILE_TYPE if is_brief else f"type.googleapis.com{_FILE_TYPE}"
        self._locator = FileArtifactLocator()
        self._digest = self._locator.digest

    def of(self, digest: Digest) -> bytes:
        self._digest.hash, self._digest.size_bytes = digest.hex_and_size()
        locator = self._locator.SerializeToString()
        return _before_locator(self._url, len(locator)) + locator


@cache
def _before_locator(url: str, length: int) -> bytes:
    """The locator ends a file's answer, and the rest depends only on its length."""
    file = BatchStatResponse.File(locator=Any(type_url=url, value=bytes(length)))
    return _answer(BatchStatResponse.Stat(file=file))[:-length]
