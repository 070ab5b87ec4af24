"""The server's side of HTTP/2 (RFC 9113), without I/O, for whole requests and whole responses.

The h2 library keeps objects and a state machine for every frame, header and stream. That costs
too much for a build, which makes three calls for each output.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

import hpack

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_FRAME = struct.Struct(">IBI")  # The length and type in one number, the flags, and the stream.
_SETTING = struct.Struct(">HI")

_DATA, _HEADERS, _, _RESET, _SETTINGS, _, _PING, _, _WINDOW_UPDATE, _CONTINUATION = range(10)
_END_STREAM = _ACK = 0x1
_END_HEADERS, _PADDED, _PRIORITY = 0x4, 0x8, 0x20
_MAX_CONCURRENT_STREAMS, _INITIAL_WINDOW_SIZE = 3, 4
_REFUSED_STREAM = 7

_FRAME_BYTES = 1 << 14  # Every peer takes this size, and may send no more unless told.
_FIRST_WINDOW, _LARGEST_WINDOW = (1 << 16) - 1, (1 << 31) - 1
_PRIORITY_BYTES = 5
_MOST_STREAMS = 1024  # Further requests wait in the client.
_MOST_HEADER_BYTES = 64 << 10
_MOST_KNOWN_BLOCKS = 64
_NOTHING = memoryview(b"")
_EMPTY_TABLE = b"\x20"  # Says that we index no header, whatever size of table the peer allows.
_INDEXES = bytes(range(0x80, 0xFF))  # Each is a whole header, which leaves the table as it is.


class ProtocolError(Exception):
    """The client has broken the protocol, and the connection is of no more use."""


@dataclass(slots=True)
class Stream:
    """A request, and what is still to be sent of its response."""

    number: int
    path: bytes
    window: int
    body: bytearray = field(default_factory=bytearray)
    is_whole: bool = False
    rest: memoryview = _NOTHING
    trailers: bytes = b""


def header_block(*headers: tuple[bytes, bytes]) -> bytes:
    """Encodes headers so that they can be sent on any connection, at any time."""
    return _EMPTY_TABLE + hpack.Encoder().encode([(*each, True) for each in headers])


class Http2:
    """One connection. Give it what arrives, and send what gathers in `output`."""

    def __init__(self, most_body_bytes: int) -> None:
        """A request is given out as soon as it is longer than `most_body_bytes`."""
        self.output = bytearray()
        self._most_body_bytes = most_body_bytes
        self._input = b""
        self._is_greeted = False
        self._streams: dict[int, Stream] = {}
        self._blocked: dict[int, Stream] = {}  # Whose responses wait for a window.
        self._latest = 0
        self._window = self._stream_window = _FIRST_WINDOW
        self._unacknowledged = 0
        self._decoder = hpack.Decoder(_MOST_HEADER_BYTES)
        self._known_paths: dict[bytes, bytes] = {}  # By header block, until the table changes.
        self._unfinished: tuple[int, int, bytes] | None = None  # A stream, flags and some headers.
        limits = (_MAX_CONCURRENT_STREAMS, _MOST_STREAMS), (_INITIAL_WINDOW_SIZE, _LARGEST_WINDOW)
        self._send(_SETTINGS, 0, 0, b"".join(_SETTING.pack(*each) for each in limits))
        self._send(_WINDOW_UPDATE, 0, 0, (_LARGEST_WINDOW - _FIRST_WINDOW).to_bytes(4))

    def receive(self, data: bytes) -> Iterator[Stream]:
        """Yields the requests that `data` completes."""
        data, start = self._input + data, 0
        if not self._is_greeted:
            if not _PREFACE.startswith(data[: len(_PREFACE)]):
                raise ProtocolError("its first bytes are not the preface")
            self._is_greeted = len(data) >= len(_PREFACE)
            start = len(_PREFACE) if self._is_greeted else 0
        while self._is_greeted and start + _FRAME.size <= len(data):
            length_and_kind, flags, number = _FRAME.unpack_from(data, start)
            length, kind = divmod(length_and_kind, 256)
            if length > _FRAME_BYTES:
                raise ProtocolError(f"a frame has {length} bytes")
            if (end := start + _FRAME.size + length) > len(data):
                break
            payload, start = data[end - length : end], end
            if request := self._take(kind, flags, number & _LARGEST_WINDOW, payload):
                yield request
        self._input = data[start:]

    def respond(self, stream: Stream, headers: bytes, body: bytes, trailers: bytes) -> None:
        """Takes two `header_block`s. Without `headers`, only the trailers are sent."""
        if stream.number in self._streams:  # Or else the client has cancelled it.
            if headers:
                self._send(_HEADERS, _END_HEADERS, stream.number, headers)
            stream.rest, stream.trailers = memoryview(body), trailers
            self._send_rest(stream)

    def _take(self, kind: int, flags: int, number: int, payload: bytes) -> Stream | None:
        if self._unfinished or kind == _CONTINUATION:
            if not self._unfinished or (kind, number) != (_CONTINUATION, self._unfinished[0]):
                raise ProtocolError("the frames of a header block are not together")
            _, first_flags, block = self._unfinished
            return self._take_headers(first_flags | flags & _END_HEADERS, number, block + payload)
        if kind == _HEADERS:
            skipped = _PRIORITY_BYTES if flags & _PRIORITY else 0
            return self._take_headers(flags, number, _unpadded(flags, payload)[skipped:])
        if kind == _DATA:
            self._acknowledge(len(payload))
            return self._take_body(flags, number, _unpadded(flags, payload))
        if kind == _WINDOW_UPDATE:
            self._widen(number, int.from_bytes(payload[:4]) & _LARGEST_WINDOW)
        elif kind == _RESET:
            self._end(number)
        elif kind == _SETTINGS and not flags & _ACK:
            self._take_settings(payload)
        elif kind == _PING and not flags & _ACK:
            self._send(_PING, _ACK, 0, payload)
        return None

    def _take_headers(self, flags: int, number: int, block: bytes) -> Stream | None:
        if len(block) > _MOST_HEADER_BYTES:
            raise ProtocolError(f"headers may have at most {_MOST_HEADER_BYTES >> 10} KiB")
        self._unfinished = None if flags & _END_HEADERS else (number, flags, block)
        if self._unfinished:
            return None
        path = self._known_paths.get(block) or self._path_in(block)
        if number > self._latest:
            self._latest = number
            if len(self._streams) < _MOST_STREAMS:
                self._streams[number] = Stream(number, path, self._stream_window)
            else:  # It had not yet seen the limit, and will ask again.
                self._send(_RESET, 0, number, _REFUSED_STREAM.to_bytes(4))
        return self._take_body(flags, number, b"")

    def _path_in(self, block: bytes) -> bytes:
        try:
            headers = self._decoder.decode(block, raw=True)
        except hpack.HPACKError as error:
            raise ProtocolError(f"its headers cannot be decoded: {error}") from None
        path: bytes = next((value for name, value in headers if name == b":path"), b"")
        if block.strip(_INDEXES) or len(self._known_paths) >= _MOST_KNOWN_BLOCKS:
            self._known_paths.clear()
        else:
            self._known_paths[block] = path
        return path

    def _take_body(self, flags: int, number: int, piece: bytes) -> Stream | None:
        stream = self._streams.get(number)
        if stream is None or stream.is_whole:
            return None
        stream.body += piece
        stream.is_whole = bool(flags & _END_STREAM) or len(stream.body) > self._most_body_bytes
        return stream if stream.is_whole else None

    def _acknowledge(self, length: int) -> None:
        """Only for the connection, as no request outgrows the window of its stream."""
        self._unacknowledged += length
        if self._unacknowledged > _LARGEST_WINDOW // 1024:
            self._send(_WINDOW_UPDATE, 0, 0, self._unacknowledged.to_bytes(4))
            self._unacknowledged = 0

    def _take_settings(self, payload: bytes) -> None:
        if len(payload) % _SETTING.size:
            raise ProtocolError("a setting is cut short")
        window = dict(_SETTING.iter_unpack(payload)).get(_INITIAL_WINDOW_SIZE, self._stream_window)
        for stream in self._streams.values():
            stream.window += window - self._stream_window
        self._stream_window = window
        self._send(_SETTINGS, _ACK, 0, b"")
        self._widen(0, 0)

    def _widen(self, number: int, increment: int) -> None:
        if not number:
            self._window += increment
        elif stream := self._streams.get(number):
            stream.window += increment
        for stream in list(self._blocked.values()):
            self._send_rest(stream)

    def _send_rest(self, stream: Stream) -> None:
        while stream.rest:
            size = min(len(stream.rest), stream.window, self._window, _FRAME_BYTES)
            if size <= 0:
                self._blocked[stream.number] = stream
                return
            self._send(_DATA, 0, stream.number, stream.rest[:size])
            stream.rest = stream.rest[size:]
            stream.window -= size
            self._window -= size
        self._send(_HEADERS, _END_HEADERS | _END_STREAM, stream.number, stream.trailers)
        self._end(stream.number)

    def _end(self, number: int) -> None:
        if stream := self._streams.pop(number, None):
            stream.rest = _NOTHING  # Even an empty slice keeps the whole response.
        self._blocked.pop(number, None)

    def _send(self, kind: int, flags: int, number: int, payload: bytes | memoryview) -> None:
        self.output += _FRAME.pack(len(payload) << 8 | kind, flags, number)
        self.output += payload


def _unpadded(flags: int, payload: bytes) -> bytes:
    if not flags & _PADDED:
        return payload
    if not payload or payload[0] >= len(payload):
        raise ProtocolError("a frame is shorter than its padding")
    return payload[1 : len(payload) - payload[0]]
