"""The part of git's protocol, version 2, that lists refs and fetches objects by id.

See gitprotocol-v2(5).
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import IO

from cas.errors import CasError

_FLUSH, _DELIMITER, _RESPONSE_END = b"0000", b"0001", b"0002"
_LENGTH_BYTES = 4
_HEX_DIGITS = frozenset(b"0123456789abcdefABCDEF")
_MOST_CAPABILITIES = 1000
_DATA, _PROGRESS, _FATAL = b"\x01", b"\x02", b"\x03"

Progress = Callable[[int], object]


class ProtocolError(CasError):
    """The answer is an error, is cut short, or is not one that we understand.

    Its message is what the server said, if anything, as git would print it.
    """


class OldProtocolError(ProtocolError):
    """The server does not speak version 2."""


class NothingSentError(ProtocolError):
    """The pack has none of the objects, as when JGit is asked again on one stream."""


def packet(data: bytes) -> bytes:
    return b"%04x%b" % (_LENGTH_BYTES + len(data), data)


def _message(stream: IO[bytes], end: bytes = _FLUSH) -> Iterator[bytes]:
    """Yields the packets up to `end`."""
    while (header := stream.read(_LENGTH_BYTES)) != end:
        if len(header) < _LENGTH_BYTES or not _HEX_DIGITS.issuperset(header):
            raise ProtocolError
        size = int(header, 16) - _LENGTH_BYTES
        if size < 0 or len(data := stream.read(size)) < size:
            raise ProtocolError
        if data.startswith(b"ERR "):
            raise ProtocolError(f"remote error: {data[4:].decode(errors='replace')}")
        yield data


def read_capabilities(stream: IO[bytes]) -> dict[bytes, bytes]:
    offered: dict[bytes, bytes] = {}
    for count, data in enumerate(_message(stream)):
        if count == _MOST_CAPABILITIES:
            raise ProtocolError
        key, _, value = data.removesuffix(b"\n").partition(b"=")
        offered[key] = value
        if b"version 2" not in offered:
            break
    if b"version 2" not in offered:
        raise OldProtocolError
    return offered


def _request(name: bytes, arguments: Iterable[bytes], offered: Mapping[bytes, bytes]) -> bytes:
    command = [b"command=" + name]
    if hash_name := offered.get(b"object-format"):
        command.append(b"object-format=" + hash_name)
    first, second = (b"".join(packet(x + b"\n") for x in part) for part in (command, arguments))
    return first + _DELIMITER + second + _FLUSH


def refs_request(prefixes: Iterable[str], offered: Mapping[bytes, bytes]) -> bytes:
    arguments = [b"symrefs", *(b"ref-prefix " + os.fsencode(each) for each in prefixes)]
    return _request(b"ls-refs", arguments, offered)


def read_refs(stream: IO[bytes], on_progress: Progress) -> dict[str, str]:
    """Returns each ref's id, but for HEAD, the branch that it stands for."""
    refs = {}
    for data in _message(stream):
        on_progress(len(data))
        value, _, rest = os.fsdecode(data).removesuffix("\n").partition(" ")
        name, *attributes = rest.split(" ")
        targets = (x.partition(":")[2] for x in attributes if x.startswith("symref-target:"))
        refs[name] = next(targets, value) if name == "HEAD" else value
    return refs


def fetch_request(raw_ids: Iterable[bytes], offered: Mapping[bytes, bytes]) -> bytes:
    """With nothing to negotiate, so that the answer is a pack."""
    arguments = [b"ofs-delta"]
    if b"filter" in offered.get(b"fetch", b"").split():
        arguments.append(b"filter blob:none")  # A tree that is named as a file brings no files.
    arguments += [*(b"want " + each.hex().encode() for each in raw_ids), b"done"]
    return _request(b"fetch", arguments, offered)


def read_pack(stream: IO[bytes], on_progress: Progress) -> Iterator[bytes]:
    """Yields its pieces. `on_progress` is also told of the server's reports of progress."""
    packets = _message(stream)
    section = next(packets, b"").removesuffix(b"\n")
    if section == b"shallow-info":  # Of a server whose own history is cut short.
        deque(_message(stream, _DELIMITER), maxlen=0)
        section = next(packets, b"").removesuffix(b"\n")
    if section != b"packfile":
        raise ProtocolError
    for data in packets:
        band, content = data[:1], data[1:]
        if band == _FATAL:
            raise ProtocolError(f"remote: {content.decode(errors='replace')}")
        if band not in (_DATA, _PROGRESS):
            raise ProtocolError
        if content:  # Empty ones keep coming from a server that is stuck.
            on_progress(len(content))
            if band == _DATA:
                yield content


def read_response_end(stream: IO[bytes]) -> None:
    """git's helper for HTTP marks the end of each answer."""
    if stream.read(_LENGTH_BYTES) != _RESPONSE_END:
        raise ProtocolError
