"""The cache by itself."""

import json
import random
import resource
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cas.cache.blocks import BLOCK_BYTES, BlobEncoder, block_count, encode, indexed_key
from cas.cache.directory import CacheDirectory
from cas.cache.store import Cache
from cas.digest import SHA256
from cas.errors import InputError
from tests.support.environment import disk_use, wait_until
from tests.support.model import KIB, MIB, noise


def fill(path, records, size=None):
    with Cache(path, size) as cache:
        for record in records:
            cache.put_blocking([record])


def churn(seed, total):
    generator, number = random.Random(seed), 0
    while total > 0:
        size = min(MIB, int(generator.lognormvariate(8.5, 2)))
        yield b"%d %d" % (seed, number), generator.randbytes(size)
        total, number = total - size, number + 1


def test_churn_stays_within_the_size_and_keeps_what_is_used(tmp_path):
    fill(tmp_path, [(b"used", b"kept"), (b"unused", b"lost")], 32 * MIB)
    for seed in range(60):
        with Cache(tmp_path) as cache:
            assert cache.get(b"used") == b"kept"
            cache.put_blocking(churn(seed, 3 * MIB))
        assert disk_use(tmp_path) <= 32 * MIB
    with Cache(tmp_path) as cache:
        assert cache.get(b"unused") is None
        live = [cache.get(key) or b"" for seed in range(45, 60) for key, _ in churn(seed, 3 * MIB)]
    assert sum(map(len, live)) > 16 * MIB


def test_a_smaller_size_applies_at_once_and_is_remembered(tmp_path):
    fill(tmp_path, churn(0, 40 * MIB))
    fill(tmp_path, [], 16 * MIB)
    assert disk_use(tmp_path) <= 16 * MIB
    with Cache(tmp_path) as cache:
        assert cache.size == 16 * MIB


def test_room_is_made_ahead_of_a_transfer_and_another_process_leaves_it_free(tmp_path):
    fill(tmp_path, churn(0, 40 * MIB), 16 * MIB)
    with Cache(tmp_path) as cache, cache.folders.receiving():
        wait_until(lambda: disk_use(tmp_path) <= 12 * MIB, "room")
        with Cache(tmp_path) as other:
            for record in churn(1, 20 * MIB):
                other.put_blocking([record])
        assert disk_use(tmp_path) <= 12 * MIB
    fill(tmp_path, churn(2, 40 * MIB))
    assert sum(each.stat().st_size > 0 for each in tmp_path.glob("*/*/data.mdb")) >= 4


def test_threads_may_make_a_deleted_cache_again_at_once(tmp_path):
    directory = CacheDirectory(tmp_path / "cache", 16 * MIB)
    with ThreadPoolExecutor(4) as pool:
        for _ in range(200):
            shutil.rmtree(directory.path, ignore_errors=True)
            list(pool.map(lambda _: directory.create(), range(4)))
            assert directory.stored_size() == 16 * MIB


def test_the_cache_is_private(tmp_path):
    fill(tmp_path / "cache", [(b"key", b"value")])
    paths = [tmp_path / "cache", *(tmp_path / "cache").rglob("*")]
    assert len(paths) >= 6
    assert [path for path in paths if path.stat().st_mode & 0o077] == []


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data.replace(noise(64 * KIB)[5000:5100], bytes(100)),
        lambda data: data[: len(data) // 2],
        lambda data: noise(len(data)),
        lambda data: b"",
    ],
    ids=["flipped bits", "truncated", "garbage", "empty"],
)
def test_damage_is_a_miss_and_can_be_written_over(tmp_path, damage):
    fill(tmp_path, [(b"key", noise(64 * KIB))])
    [path] = tmp_path.rglob("data.mdb")
    path.write_bytes(damage(path.read_bytes()))
    with Cache(tmp_path) as cache:
        assert cache.get(b"key") is None
        cache.put_nowait([(b"key", b"again")])
    with Cache(tmp_path) as cache:
        assert cache.get(b"key") == b"again"


def test_a_newer_format_is_refused_untouched_and_garbage_settings_are_rewritten(tmp_path):
    fill(tmp_path, [(b"key", b"value")])
    settings = tmp_path / "fsmount-cache.json"
    settings.write_text('{"format": 2}')
    with pytest.raises(InputError, match=r"has format 2.*upgrade fsmount"):
        Cache(tmp_path, 32 * MIB)
    assert settings.read_text() == '{"format": 2}'
    settings.write_bytes(noise(100))
    with Cache(tmp_path) as cache:
        assert cache.get(b"key") == b"value"
    assert json.loads(settings.read_text())["format"] == 1


def test_a_cache_of_format_1_opens(tmp_path):
    """The sample was written by the first release. It must never be made anew."""
    sample = Path(__file__).with_name("format-1.tar.xz")
    subprocess.run(["tar", "--no-same-owner", "-xf", sample], cwd=tmp_path, check=True)
    small, large = SHA256.digest_of(b"small"), SHA256.digest_of(bytes(MIB) + b"large")
    with Cache(tmp_path) as cache:
        assert cache.get(small.key) == b"small"
        assert cache.get(indexed_key(cache.get(large.key), 1)) == b"large"


def test_a_cache_deleted_while_open_comes_back(tmp_path):
    with Cache(tmp_path / "cache") as cache:
        cache.put_nowait([(b"old", b"value")])
        wait_until(cache.disk_bytes, "the first commit")
        (tmp_path / "cache").rename(tmp_path / "deleted")
        shutil.rmtree(tmp_path / "deleted", ignore_errors=True)
        wait_until(lambda: not cache.disk_bytes(), "the loss to be noticed")
        cache.put_nowait([(b"new", b"value")])
    with Cache(tmp_path / "cache") as cache:
        assert cache.get(b"new") == b"value"


def test_failing_writes_are_survived(tmp_path):
    script = (
        "import os, sys, pathlib; from cas.cache.store import Cache\n"
        "with Cache(pathlib.Path(sys.argv[1])) as cache:\n"
        "    for n in range(80): cache.put_blocking([(b'%d' % n, os.urandom(1 << 20))])"
    )

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (512 * KIB, 512 * KIB))

    command = [sys.executable, "-c", script, tmp_path]
    done = subprocess.run(command, preexec_fn=limit_file_size, capture_output=True, check=True)
    assert b"cannot write to the cache" in done.stderr
    assert b"Traceback" not in done.stderr


_NEAR_BLOCKS = st.builds(
    lambda n, d: max(0, n * BLOCK_BYTES + d), st.integers(0, 2), st.integers(-1, 1)
)


@given(_NEAR_BLOCKS, st.lists(_NEAR_BLOCKS, max_size=3))
def test_records_do_not_depend_on_how_a_stream_was_cut(size, cuts):
    data = (noise(1001) * 2100)[:size]
    encoder, bounds = BlobEncoder(SHA256), [0, *sorted(cuts), 3 * BLOCK_BYTES]
    records = [r for start, end in pairwise(bounds) for r in encoder.add(data[start:end])]
    digest, rest = encoder.finish()
    assert (digest, records + rest) == encode(SHA256, data)
    stored = dict(records + rest)
    keys = [indexed_key(stored[digest.key], n) for n in range(block_count(digest))]
    assert data == b"".join(map(stored.get, keys if size > BLOCK_BYTES else [digest.key]))


def test_a_segment_in_which_a_writer_died_is_read_but_not_written(tmp_path):
    with Cache(tmp_path) as cache:
        cache.put_nowait([(b"old", b"1")])
    [data] = tmp_path.glob("segments-1/*/data.mdb")
    data.with_name("writing").touch()
    before = data.read_bytes()
    with Cache(tmp_path) as cache:
        cache.put_nowait([(b"new", b"2")])
    with Cache(tmp_path) as cache:
        assert (cache.get(b"old"), cache.get(b"new")) == (b"1", b"2")
    assert data.read_bytes() == before
