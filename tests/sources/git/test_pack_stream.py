"""Reading blobs from packs: those of git, and hostile ones."""

import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cas.errors import NotFoundError
from cas.sources.git.pack_stream import LARGEST_HELD, PackError, read_blobs
from cas.util.chunks import CHUNK_BYTES, chunks_of
from tests.support.git import Repository, git
from tests.support.model import KIB, File, noise
from tests.support.packs import Delta, Raw, blob_id, number, pack_of


def read(pack, wanted, piece_bytes=8192):
    found = {}

    def take(content, size, raw_id):
        chunks = list(chunks_of(content))
        assert max(map(len, chunks)) <= (CHUNK_BYTES if size > LARGEST_HELD else size)
        found[raw_id()] = b"".join(chunks)

    pieces = [pack[start : start + piece_bytes] for start in range(0, len(pack), piece_bytes)]
    read_blobs(pieces, wanted, take)
    return found


@pytest.mark.parametrize("hash_name", ["sha1", "sha256"])
@pytest.mark.parametrize("options", [[], ["--delta-base-offset"]])
def test_what_git_packs(tmp_path, hash_name, options):
    text = noise(200 * KIB)
    contents = [text[: 9000 * n] + b"%d" % n + text[9500 * n :] for n in range(20)] + [b""]
    repository = Repository(tmp_path, hash_name=hash_name)
    repository.commit({b"%02d" % n: File(each) for n, each in enumerate(contents)})
    ids = repository.git("ls-tree", "--object-only", "HEAD").split()
    given = "".join(f"{each}\n" for each in ids).encode()
    pack = git("--git-dir", tmp_path, "pack-objects", "--stdout", *options, given=given)
    assert len(pack) < 2 * len(text)
    expected = dict(zip(map(bytes.fromhex, ids), contents, strict=True))
    assert read(pack, wanted := set(expected)) == expected
    assert not wanted


@given(st.sets(st.binary(max_size=300), min_size=1, max_size=5), st.integers(1, 400))
def test_pieces_may_end_anywhere(contents, piece_bytes):
    expected = {blob_id(each): each for each in contents}
    assert read(pack_of(*contents), set(expected), piece_bytes) == expected


def test_a_large_blob_is_streamed():
    contents = bytes(LARGEST_HELD + 1), b"next"
    assert tuple(read(pack_of(*contents), set(map(blob_id, contents))).values()) == contents


@pytest.mark.parametrize(
    "entries",
    [
        [Delta(blob_id(b"text"), b"\4\2\x91\2\2"), b"text"],  # Its base comes later.
        [b"text", Delta(0, b"\4" + number(1 << 40) + b"\x90\4" * 1000)],
    ],
)
def test_a_delta_that_cannot_be_applied_is_left_to_be_asked_for_again(entries):
    wanted = {blob_id(b"text"), blob_id(b"xt")}
    assert list(read(pack_of(*entries), wanted).values()) == [b"text"]
    assert wanted == {blob_id(b"xt")}


def test_bases_are_forgotten_in_time():
    contents = [bytes([n]) * LARGEST_HELD for n in range(3)]
    delta = Delta(0, number(LARGEST_HELD) + b"\1\x90\1")
    read(pack_of(*contents, delta), wanted := set(map(blob_id, [*contents, b"\0"])))
    assert wanted == {blob_id(b"\0")}


@pytest.mark.parametrize(
    ("pack", "fault"),
    [
        (b"<html>not a pack</html>", "unknown format"),
        (pack_of(b"text")[:-21], "cut short"),
        (pack_of(b"text") + b"x", "after its end"),
        (pack_of(b"other"), "not asked for"),
        (pack_of(bytes(LARGEST_HELD + 1)), "not asked for"),
        (pack_of(b"text", b"text"), "not asked for"),
        (pack_of(*[Delta(bytes(20), b"")] * 3), "more objects"),
        (pack_of(Raw(3, 4, zlib.compress(bytes(1 << 20)))), "stated size"),
        (pack_of(Raw(3, 5, zlib.compress(b"text"))), "stated size"),
        (pack_of(Raw(3, 1 << 20, b"\x78\1" + b"\0\0\0\xff\xff" * 300_000)), "stated size"),
        (pack_of(Raw(3, 4, b"junk")), "bad compressed"),
        (pack_of(Raw(3, 1 << 70, b"")), "endless number"),
        (pack_of(Raw(5, 0, b"")), "unknown type"),
        (pack_of(b"text", Delta(0, b"\4\2\x91\3\2")), "does not fit"),
        (pack_of(b"text", Delta(0, b"\4\2" + b"\x90\4" * 99)), "does not fit"),
        (pack_of(b"text", Delta(0, b"\4\2\x91")), "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_hostile_pack_is_refused(pack, fault):
    with pytest.raises(PackError, match=fault):
        read(pack, {blob_id(b"text"), blob_id(b"xt")})


def test_a_tree_is_no_file():
    with pytest.raises(NotFoundError):
        read(pack_of(Raw(2, 0, zlib.compress(b""))), {blob_id(b"")})
