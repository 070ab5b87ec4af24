"""Takes blobs out of a pack while it arrives. See gitformat-pack(5).

A pack does not name its objects. Each is named by its hash here, which is also its check, so the
checksum at the pack's end has nothing to add.
"""

import struct
from collections.abc import Callable, Iterable, Iterator

from cachetools import LRUCache
from zlib_ng import zlib_ng

from cas.digest import Hasher
from cas.errors import CorruptError, NotFoundError
from cas.sources.git.bare import object_check
from cas.util.chunks import CHUNK_BYTES, Content
from cas.util.compression import ZlibError

LARGEST_HELD = 8 << 20  # A larger blob is streamed, and takes no part in deltas.
_BASES_BYTES = 2 * LARGEST_HELD  # Servers send a base and its deltas close together.
_BASE_OVERHEAD = 200
_BLOB, _OFFSET_DELTA, _ID_DELTA = 3, 6, 7
_OTHER_OBJECTS = (1, 2, 4)
_LONGEST_NUMBER = 9  # In bytes of seven bits.
_DEFLATE_OVERHEAD = 64
_MOST_IDLE_BYTES = 1 << 20  # Of compressed data that gives nothing.
# By a delta's code for a copy: where each of the bytes that follow it belongs.
_FIELD_SHIFTS = [[8 * bit for bit in range(7) if code >> bit & 1] for code in range(256)]

# Is given a blob's content, which it must use up, its size, and a function that then gives its id.
TakeBlob = Callable[[Content, int, Callable[[], bytes]], None]


class PackError(CorruptError):
    """A pack is malformed, or has something that was not asked for."""

    def __init__(self, fault: str) -> None:
        super().__init__(f"the server sent a pack {fault}")


class _Input:
    """Bytes that arrive in pieces."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._pieces = filter(None, pieces)
        self._piece = b""
        self._at = self._before = 0

    @property
    def position(self) -> int:
        return self._before + self._at

    def some(self, most: int) -> bytes:
        """Returns at least one byte."""
        if self._at == len(self._piece):
            self._before += self._at
            self._piece, self._at = next(self._pieces, b""), 0
            if not self._piece:
                raise PackError("that is cut short")
        data = self._piece[self._at : self._at + most]
        self._at += len(data)
        return data

    def exactly(self, count: int) -> bytes:
        data = self.some(count)
        while len(data) < count:
            data += self.some(count - len(data))
        return data

    def number(self) -> list[int]:
        """Returns the bytes of a number, of which all but the last have their high bit set."""
        parts = [self.some(1)[0]]
        while parts[-1] & 0x80:
            if len(parts) == _LONGEST_NUMBER:
                raise PackError("with an endless number")
            parts.append(self.some(1)[0])
        return parts

    def inflated(self, size: int) -> Iterator[bytes]:
        """Yields the `size` bytes that the next zlib stream must hold."""
        inflater, idle = zlib_ng.decompressobj(), 0
        while not inflater.eof:
            # No more than can belong to it, as what is left over gets copied.
            data = inflater.unconsumed_tail or self.some(size + _DEFLATE_OVERHEAD)
            try:
                chunk = inflater.decompress(data, min(size + 1, CHUNK_BYTES))
            except ZlibError:
                raise PackError("with bad compressed data") from None
            size, idle = size - len(chunk), 0 if chunk else idle + len(data)
            if size < 0 or (inflater.eof and size) or idle > _MOST_IDLE_BYTES:
                raise PackError("with an object that is not of its stated size")
            yield chunk
        self._at -= len(inflater.unused_data)

    def finish(self, checksum_bytes: int) -> None:
        self.exactly(checksum_bytes)
        if self._at < len(self._piece) or next(self._pieces, None):
            raise PackError("with something after its end")


def read_blobs(pieces: Iterable[bytes], wanted: set[bytes], take: TakeBlob) -> None:
    """Passes on each blob as soon as it is whole, and takes its raw id out of `wanted`.

    A delta that is too large, or whose base is not at hand, is passed over. Its blob can be asked
    for again: a pack cannot consist of deltas alone, so each request brings something.
    """
    _Reader(_Input(pieces), wanted, take).read()


class _Reader:
    """The state of reading one pack."""

    def __init__(self, source: _Input, wanted: set[bytes], take: TakeBlob) -> None:
        self._input = source
        self._wanted = wanted
        self._take = take
        self._id_bytes = len(next(iter(wanted)))
        self._positions: dict[bytes, int] = {}
        self._bases: LRUCache[int, bytes] = LRUCache(
            _BASES_BYTES, getsizeof=lambda base: len(base) + _BASE_OVERHEAD
        )

    def read(self) -> None:
        magic, version, count = struct.unpack(">4sII", self._input.exactly(12))
        if magic != b"PACK" or version not in (2, 3):
            raise PackError("of an unknown format")
        most = len(self._wanted)
        for number in range(count):
            if number == most:
                raise PackError("with more objects than were asked for")
            self._read_object()
        self._input.finish(self._id_bytes)

    def _read_object(self) -> None:
        position = self._input.position
        first, *rest = self._input.number()
        kind, size = first >> 4 & 7, first & 15 | _little_endian(rest) << 4
        if kind in _OTHER_OBJECTS:
            raise NotFoundError("a tree lists something as a file that is none")
        if kind == _BLOB and size > LARGEST_HELD:
            self._stream(size)
        elif kind == _BLOB:
            self._deliver(position, b"".join(self._input.inflated(size)))
        else:
            base = self._base(kind, position)
            if base is None or size > LARGEST_HELD:
                for _ in self._input.inflated(size):
                    pass
            elif (content := _patched(base, b"".join(self._input.inflated(size)))) is not None:
                self._deliver(position, content)

    def _base(self, kind: int, position: int) -> bytes | None:
        if kind == _ID_DELTA:
            return self._bases.get(self._positions.get(self._input.exactly(self._id_bytes), -1))
        if kind != _OFFSET_DELTA:
            raise PackError("with an object of an unknown type")
        distance = -1
        for part in self._input.number():
            distance = (distance + 1) << 7 | part & 0x7F
        return self._bases.get(position - distance)

    def _hasher(self, size: int) -> Hasher:
        return object_check(b"blob", bytes(self._id_bytes), size).hasher

    def _checked(self, hasher: Hasher) -> bytes:
        if (raw_id := hasher.digest()) not in self._wanted:
            raise PackError(f"with the blob {raw_id.hex()}, which was not asked for")
        return raw_id

    def _deliver(self, position: int, content: bytes) -> None:
        (hasher := self._hasher(len(content))).update(content)
        raw_id = self._checked(hasher)
        self._take(content, len(content), lambda: raw_id)
        self._wanted.remove(raw_id)
        self._bases[position], self._positions[raw_id] = content, position

    def _stream(self, size: int) -> None:
        def chunks() -> Iterator[bytes]:
            for chunk in self._input.inflated(size):
                hasher.update(chunk)
                yield chunk
            self._checked(hasher)

        hasher = self._hasher(size)
        self._take(chunks(), size, hasher.digest)
        self._wanted.remove(hasher.digest())


def _little_endian(parts: Iterable[int]) -> int:
    return sum((part & 0x7F) << 7 * number for number, part in enumerate(parts))


def _patched(base: bytes, delta: bytes) -> bytes | None:
    """Returns what a delta makes of its base, or None if that is too large to hold."""
    header = _Input([delta])
    base_size, size = _little_endian(header.number()), _little_endian(header.number())
    if size > LARGEST_HELD:
        return None
    result, at, view = bytearray(), header.position, memoryview(base)
    try:
        while at < len(delta) and len(result) <= size:
            code, at = delta[at], at + 1
            if code < 0x80:
                result += delta[at : at + code]
                at += code
                continue
            fields = 0  # Four bytes of offset and three of length, of which zeros are left out.
            for shift in _FIELD_SHIFTS[code]:
                fields |= delta[at] << shift
                at += 1
            offset = fields & 0xFFFFFFFF
            result += view[offset : offset + (fields >> 32 or 0x10000)]
    except IndexError:
        raise PackError("with a delta that is cut short") from None
    if (base_size, size) != (len(base), len(result)):
        raise PackError("with a delta that does not fit its base")
    return bytes(result)
