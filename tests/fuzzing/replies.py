"""Fuzzing targets for what servers send: headers, encodings, and the objects of git."""

import gzip
import io
import struct
from contextlib import suppress
from itertools import islice
from zlib import crc32

import urllib3
import zstandard

from cas.clients.http.client import Response
from cas.clients.http.encodings import Decoding, decoded, layers_to_undo
from cas.clients.http.versions import contradicts, version_of
from cas.clients.oci.session import parse_challenge
from cas.errors import CasError
from cas.sources.artifacts.delivery import unwrapped
from cas.sources.git import packets
from cas.sources.git.lfs_pointer import pointed_at
from cas.sources.git.pack_stream import read_blobs
from cas.sources.git.tree_object import parse_tree
from cas.util.chunks import chunks_of
from tests.support.packs import Delta, blob_id, pack_of

_MOST_CHUNKS = 4  # A bomb is refused in time, but not in the time of one trial.


def headers(data):
    fields = urllib3.HTTPHeaderDict()
    for line in data.decode("latin-1").replace("\r", "").split("\n"):
        fields.add(*line.partition(": ")[::2])
    for name in ("Content-Length", "Transfer-Encoding"):  # They are urllib3's to read.
        fields.discard(name)
    for status in (206, 401, 503):
        raw = urllib3.HTTPResponse(io.BytesIO(), fields, status, preload_content=False)
        response = Response(raw, "it", "https://example.com/a?sig=b")
        assert isinstance(response.file_name, str)
        assert isinstance(response.failure(), CasError)
        parse_challenge(response)
        assert not (version := version_of(response)) or not contradicts(version, response)
        with suppress(CasError):
            response.content_range()


def encodings(data):
    names, _, body = data.partition(b"\n")
    layers = layers_to_undo(Decoding.AUTO, names.decode("latin-1").split(","), ["a.tgz"], body)
    list(islice(decoded(iter([body]), layers, "it"), _MOST_CHUNKS))


def delivery(data):
    """With its header's checksum mended, or no change to the header would get past it."""
    checksum = crc32(data[:20] + bytes(4) + data[24:28])
    mended = data[:20] + struct.pack("<I", checksum) + data[24:]
    list(islice(unwrapped(iter([mended])), _MOST_CHUNKS))


def git_packets(data):
    stream = io.BytesIO(data)
    packets.fetch_request([bytes(20)], packets.read_capabilities(stream))
    packets.read_refs(stream, int)
    assert sum(map(len, packets.read_pack(stream, int))) < len(data)
    packets.read_response_end(stream)


def git_pack(data):
    def take(content, size, raw_id):
        content = b"".join(chunks_of(content))
        assert (len(content), raw_id()) == (size, blob_id(content))

    pieces = [data[start : start + 7] for start in range(0, len(data), 7)]
    read_blobs(pieces, set(map(blob_id, (b"text", b"text!", b"xt"))), take)


def git_tree(data):
    for _, name, _ in parse_tree(data, 20):
        assert b"/" not in name
        assert name.lower() not in (b"", b".", b"..", b".git")


def _sample_delivery():
    frame = zstandard.compress(b"text")
    table = bytes.fromhex("469b78ef0fd0b203") + struct.pack(
        "<H2xI16x4Q", 2, 1, 0, 4, 64, len(frame)
    )
    header = bytes.fromhex("fc1ab10b") + struct.pack("<IIQII", 1, 28, len(table + frame), 0, 1)
    return header + table + frame


TARGETS = {
    "headers": (
        headers,
        [
            b"Content-Range: bytes 1-2/3\nContent-Encoding: x-gzip, identity\nRetry-After: 5\n"
            b'ETag: "a"\nContent-Disposition: attachment; filename*=utf-8\'\'a%20b; filename="c"',
            b"Date: Mon, 01 Jan 2024 00:00:09 GMT\nLast-Modified: Mon, 01 Jan 2024 00:00:00 GMT\n"
            b"Retry-After: Mon, 01 Jan 2024 00:00:19 +0100\n"
            b'WWW-Authenticate: Basic, Bearer realm="https://a/\\"",service=b,scope="c d"',
        ],
    ),
    "encodings": (
        encodings,
        [
            b"gzip\n" + gzip.compress(gzip.compress(b"text", mtime=0), mtime=0),
            b"zstd\n" + zstandard.compress(b"text"),
            b"deflate\n" + bytes.fromhex("789c2b49ad280100046701c6"),
        ],
    ),
    "delivery": (delivery, [_sample_delivery()]),
    "git-packets": (
        git_packets,
        [
            b"000eversion 2\n0017object-format=sha1\n0011fetch=filter\n0000"
            b"001a1 HEAD symref-target:a0000000dpackfile\n0006\2.0006\1P00000002"
        ],
    ),
    "git-pack": (
        git_pack,
        [pack_of(b"text", Delta(0, b"\4\5\x90\4\1!"), Delta(blob_id(b"text"), b"\4\2\x91\2\2"))],
    ),
    "git-tree": (
        git_tree,
        [
            b"".join(
                b"%b\0%b" % (entry, bytes(20))
                for entry in (b"100644 .gitattributes", b"40000 d", b"120000 l", b"160000 s")
            )
        ],
    ),
    "lfs-pointer": (
        pointed_at,
        [b"version https://git-lfs.github.com/spec/v1\noid sha256:%b\nsize 3\n" % (b"a" * 64)],
    ),
}
