"""The part of git's protocol, version 2, that fetches objects by id. See gitprotocol-v2(5)."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import IO

from cas.errors import CasError

_FLUSH, _DELIMITER, _RESPONSE_END = b"0000", b"0001", b"0002"
_LENGTH_BYTES = 4
_HEX_DIGITS = frozenset(b"0123456789abcdefABCDEF")
_MOST_CAPABILITIES = 1000
_DATA, _PROGRESS = b"\x01", b"\x02"


class ProtocolError(CasError):
    """The answer is an error, is cut short, or is not one that we understand."""


def _packet(line: bytes) -> bytes:
    return b"%04x%b\n" % (_LENGTH_BYTES + len(line) + 1, line)


def _message(stream: IO[bytes], end: bytes = _FLUSH) -> Iterator[bytes]:
    """The packets up to `end`."""
    while (header := stream.read(_LENGTH_BYTES)) != end:
        if len(header) < _LENGTH_BYTES or not _HEX_DIGITS.issuperset(header):
            raise ProtocolError
        size = int(header, 16) - _LENGTH_BYTES
        if size < 0 or len(packet := stream.read(size)) < size:
            raise ProtocolError
        yield packet


def read_capabilities(stream: IO[bytes]) -> dict[bytes, bytes]:
    offered: dict[bytes, bytes] = {}
    for count, packet in enumerate(_message(stream)):
        if count == _MOST_CAPABILITIES:
            raise ProtocolError
        key, _, value = packet.removesuffix(b"\n").partition(b"=")
        offered[key] = value
    return offered


def fetch_request(ids: Sequence[bytes], offered: Mapping[bytes, bytes]) -> bytes:
    """With nothing to negotiate, so that the answer is a pack."""
    command, arguments = [b"command=fetch"], [b"ofs-delta"]
    if hash_name := offered.get(b"object-format"):
        command.append(b"object-format=" + hash_name)
    if b"filter" in offered.get(b"fetch", b"").split():
        arguments.append(b"filter blob:none")  # A tree that is named as a file brings no files.
    arguments += [*(b"want " + each for each in ids), b"done"]
    return b"".join([*map(_packet, command), _DELIMITER, *map(_packet, arguments), _FLUSH])


def read_pack(stream: IO[bytes]) -> Iterator[bytes]:
    """Its pieces, and an empty one whenever the server reports progress."""
    packets = _message(stream)
    section = next(packets, b"").removesuffix(b"\n")
    if section == b"shallow-info":  # Of a server whose own history is cut short.
        deque(_message(stream, _DELIMITER), maxlen=0)
        section = next(packets, b"").removesuffix(b"\n")
    if section != b"packfile":
        raise ProtocolError
    for packet in packets:
        band, content = packet[:1], packet[1:]
        if band not in (_DATA, _PROGRESS):
            raise ProtocolError
        if content:  # Empty ones keep coming from a server that is stuck.
            yield content if band == _DATA else b""
    if stream.read(_LENGTH_BYTES) != _RESPONSE_END:
        raise ProtocolError
