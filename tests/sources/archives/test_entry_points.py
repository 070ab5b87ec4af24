"""Any part of a gzip stream can be had from the stretch that is named for it."""

import gzip
import random

from cas.sources.archives.entry_points import GzipPoints
from cas.sources.archives.members import ByteStream
from tests.support.model import KIB, MIB, noise


def test_gzip_is_entered_anywhere_also_across_streams_and_runs_of_zeros():
    parts = [
        noise(300 * KIB),
        bytes(5 * MIB),
        b"",
        noise(32 * KIB - 28, 1),
        noise(MIB, 2).hex().encode(),
    ]
    content, stored = b"".join(parts), b"".join(gzip.compress(part, 1) for part in parts)
    points = GzipPoints(len(stored))
    assert b"".join(points.decompress(iter([stored]))) == content
    generator = random.Random(0)
    for start in (0, len(content) - 1, *generator.sample(range(len(content)), 100)):
        wanted = range(start, min(len(content), start + generator.choice([1, 70 * KIB])))
        positions, offsets, decode = points.stretch(wanted)
        stream = ByteStream(decode(iter([stored[offsets.start : offsets.stop]])), positions.start)
        stream.skip_to(start)
        assert stream.read(len(wanted)) == content[wanted.start : wanted.stop]
        assert len(offsets) <= len(wanted) + 70 * KIB
