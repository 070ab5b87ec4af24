from tests.soak.run import soak
from tests.soak.world import CACHE_BYTES


def test_a_short_soak(tmp_path):
    counts, samples = soak(tmp_path, seconds=12, seed=1, data_bytes=3 * CACHE_BYTES)
    assert counts["wrong"] == 0, counts
    assert counts["files"] > 100
    assert counts["changes in edits"]
    assert counts["changes in clone"]
    assert counts["builds"]
    assert counts["things held"]
    assert counts["crashes"] + counts["restarts"]
    assert max(disk for _, _, disk in samples) <= 1.1 * CACHE_BYTES
