"""Merkle roots, archives, packages and delivery blobs."""

import json
import struct
from contextlib import suppress
from zlib import crc32

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from cas.errors import CasError, InputError
from cas.sources.artifacts.delivery import unwrapped
from cas.sources.artifacts.far import read_far, write_far
from cas.sources.artifacts.lock import FUCHSIA_BLOBS, read_lock
from cas.sources.artifacts.merkle import merkle_root
from cas.sources.artifacts.package import build_meta_far, read_package
from tests.support import model
from tests.support.environment import shared_file

ROOT = "ab" * 32
# Fuchsia's published roots, by the number of 0xff bytes.
VECTORS = {
    0: "15ec7bf0b50732b49f8228e07d24365338f9e3ab994b00af08e5a3bffe55fd8b",
    1: "0967e0f62a104d1595610d272dfab3d2fa2fe07be0eebce13ef5d79db142610e",
    8192: "68d131bc271f9c192d4f6dcd8fe61bef90004856da19d0f2f514a7f4098b0737",
    8193: "374781f7d770b6ee9c1a63e186d2d0ccdad10d6aef4fd027e82b1be5b70a2a0c",
    65536: "f75f59a944d2433bc6830ec243bfefa457704d2aed12f30539cd4f18bf1d62cf",
    2097152: "1e6e9c870e2fade25b1b0288ac7c216f6fae31c1599c0c57fb7030c15d385a8d",
    2105344: "7d75dfb18bfd48e03b5be4e8e9aeea2f89880cb81c1551df855e0d0a0cc59a67",
    2109440: "7577266aa98ce587922fdc668c186e27f3c742fb1b732737153b70ae46973e43",
}


def pieces(data, size):
    return (data[start : start + size] for start in range(0, len(data), size))


@pytest.mark.parametrize("count", VECTORS)
def test_merkle_vectors_in_chunks_of_any_size(count):
    for size in (1000, 8192, 1 << 30):
        assert merkle_root(pieces(b"\xff" * count, size)) == VECTORS[count]


def test_the_merkle_vector_with_a_pattern():
    root = merkle_root(pieces((b"\xff\x00\x80" * 6_000_000)[:16711808], 100_001))
    assert root == "2feb488cffc976061998ac90ce7292241dfa86883c0edc279433b5c4370d0f30"


def test_we_build_the_same_meta_fars_as_fuchsia():
    fars = [
        p for p in shared_file("data/fuchsia-packages/blobs").iterdir() if p.stat().st_size > 99
    ]
    assert len(fars) == 5
    for path in fars:
        data = path.read_bytes()
        package = read_package(data, "far")
        meta = {name: span.of(data) for name, span in package.meta.items()}
        name = json.loads(meta.pop(b"meta/package"))["name"]
        assert merkle_root([build_meta_far(name, meta, package.contents)]) == path.name


@given(st.dictionaries(st.from_regex(b"[ab]{1,3}/x", fullmatch=True), st.binary(max_size=5000)))
def test_an_archive_gives_back_its_files(files):
    data = write_far(files)
    assert {name: span.of(data) for name, span in read_far(data, "far").items()} == files


@given(st.integers(0, 200), st.integers(0, 255), st.sampled_from([10, 70, 4100, None]))
def test_a_damaged_archive_is_read_or_refused(position, byte, length):
    data = bytearray(build_meta_far("a", {}, {b"x": ROOT}))
    data[position] = byte
    with suppress(InputError):
        spans = read_package(bytes(data[:length]), "far").meta.values()
        assert all(span.offset + span.length <= len(data[:length]) for span in spans)


@pytest.mark.parametrize(
    ("paths", "cause"),
    [
        (["../x"], "not a plain relative path"),
        (["/x"], "not a plain relative path"),
        (["a", "a"], "appears twice"),
        (["a", "a/b"], "both a file and a directory"),
        (["meta/x"], "belongs in the meta.far"),
        (["x" * 256], "past the limit"),
    ],
)
def test_bad_contents_are_refused(paths, cause):
    far = write_far({b"meta/contents": "".join(f"{path}={ROOT}\n" for path in paths).encode()})
    with pytest.raises(InputError, match=cause):
        read_package(far, "far")


def delivery_blob(data, *, compressed=True, kind=1):
    payload = data
    if compressed:
        frames = [(len(each), zstandard.compress(each)) for each in pieces(data, 32768)]
        table, position = b"", 32 + 32 * len(frames)
        for number, (size, frame) in enumerate(frames):
            table += struct.pack("<4Q", number * 32768, size, position, len(frame))
            position += len(frame)
        head = bytes.fromhex("469b78ef0fd0b203") + struct.pack("<H2xI", 2, len(frames))
        head += struct.pack("<I12x", crc32(head + bytes(12) + table))
        payload = head + table + b"".join(frame for _, frame in frames)
    start = bytes.fromhex("fc1ab10b") + struct.pack("<IIQ", kind, 28, len(payload))
    flags = struct.pack("<I", compressed)
    return start + struct.pack("<I", crc32(start + bytes(4) + flags)) + flags + payload


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("size", [0, 5, 100_000])
def test_delivery_blobs_are_unwrapped(size, compressed):
    data = model.noise(size)
    assert b"".join(unwrapped(pieces(delivery_blob(data, compressed=compressed), 999))) == data


def test_bad_delivery_blobs_are_refused():
    good = delivery_blob(b"data")
    for blob, cause in (
        (delivery_blob(b"", kind=3), "type 3"),
        (good[:9] + b"x" + good[10:], "damaged"),
        (good[:-3], "truncated"),
    ):
        with pytest.raises(CasError, match=cause):
            list(unwrapped(iter([blob])))


def test_a_store_may_have_only_delivery_blobs(http_shop):
    http_shop.upload(1)
    blobs = list((http_shop.store / "blobs").iterdir())
    (http_shop.store / "blobs/1").mkdir()
    for path in blobs:
        (path.parent / "1" / path.name).write_bytes(delivery_blob(path.read_bytes()))
        path.unlink()
    http_shop.write_spec()
    http_shop.update()
    read = http_shop.product.run("cat", http_shop.source, "s/app/data/a=b").stdout
    assert read == model.noise(70_000)


def test_a_pdk_lock_without_a_blob_address_means_fuchsias_host(tmp_path):
    store = {"name": "s", "type": "tuf", "repo": "x.example", "content_address_storage": None}
    entry = {"name": "a", "type": "blob", "merkle": ROOT, "artifact_store": store}
    (tmp_path / "lock").write_text(json.dumps({"artifacts": [entry]}))
    assert [str(each) for each in read_lock(tmp_path / "lock", None)[0].folders] == [FUCHSIA_BLOBS]
