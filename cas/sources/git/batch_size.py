"""How many blobs to ask git for at once, given that their pack takes room in the cache."""

# Each request is a few processes on both sides, so they have to be large.
_MOST_BLOBS = 2048
_ASSUMED_BLOB_BYTES = 256 << 10


class BatchSize:
    """Git tells no sizes ahead, so this goes by the blobs that have arrived."""

    def __init__(self) -> None:
        self._count = self._bytes = 0

    def note_arrival(self, size: int) -> None:
        self._count += 1
        self._bytes += size

    def blobs_within(self, room: int) -> int:
        """As if `room` had also been filled once with large blobs.

        So a few small files prove little: the answer is never more than the number that have
        arrived, plus the number of large ones that fit.
        """
        count, size = self._count + room // _ASSUMED_BLOB_BYTES, self._bytes + room
        return max(1, min(_MOST_BLOBS, room * count // size))
