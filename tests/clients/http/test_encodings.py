"""Content-Encoding: undone when it was applied on the way, and kept when it is the file's own."""

import gzip
import zlib

import pytest
import trio
import zstandard

from cas.clients.http import encodings
from cas.clients.http.download import chunks_from
from cas.clients.http.encodings import Decoding
from cas.clients.http.session import Location
from cas.errors import CasError
from tests.clients.http.client import download, open_session
from tests.sources.archives.test_formats import tar_of
from tests.support.model import KIB, noise

DATA = noise(600 * KIB)
GZIP, ZSTD, TAR = gzip.compress(DATA), zstandard.compress(DATA), tar_of(("a", DATA))
TGZ = gzip.compress(TAR)

CASES = {
    "gzip": ("a.txt", "gzip", GZIP, DATA),
    "another spelling": ("a.txt", "identity, X-GZip", GZIP, DATA),
    "deflate": ("a.txt", "deflate", zlib.compress(DATA), DATA),
    "bare deflate": ("a.txt", "deflate", zlib.compress(DATA, wbits=-15), DATA),
    "zstd": ("a.txt", "zstd", ZSTD, DATA),
    "two layers": ("a.txt", "zstd, gzip", gzip.compress(ZSTD), DATA),
    "empty": ("a.txt", "gzip", b"", b""),
    "no encoding at all": ("a.txt", "UTF-8", DATA, DATA),
    "a false label": ("a.bin", "gzip", ZSTD, ZSTD),
    "labelled gz": ("a.GZ", "gzip", GZIP, GZIP),
    "labelled zst": ("a.zst", "zstd", ZSTD, ZSTD),
    "labelled br": ("a.br", "br", DATA, DATA),
    "labelled layer": ("layer", "gzip", TGZ, TGZ),
    "an encoded tar": ("a.tar", "gzip", TGZ, TAR),
    "gzip twice": ("a.gz", "gzip", gzip.compress(GZIP), GZIP),
    "zstd twice": ("a.zst", "zstd", zstandard.compress(ZSTD), ZSTD),
    "zstd over gz": ("a.gz", "zstd", zstandard.compress(GZIP), GZIP),
}


@pytest.mark.parametrize("case", CASES)
def test_the_file_arrives_across_breaks_and_can_be_read_again(web, case):
    name, encoding, sent, content = CASES[case]
    web.break_always = 250 * KIB
    url = web.add(name, sent, {"Content-Encoding": encoding})
    assert download(url).data == content
    assert web.bytes_sent == len(sent)

    async def read_again(offset, size):
        async with (
            open_session() as session,
            chunks_from(session, Location(url), offset, size) as chunks,
        ):
            return b"".join([chunk async for chunk in chunks])

    web.break_always = None
    for size in (len(content), None):
        assert trio.run(read_again, len(content) // 2, size) == content[len(content) // 2 :]


@pytest.mark.parametrize("decoding", [Decoding.AUTO, Decoding.UNLESS_NAMED])
def test_the_name_after_a_redirect_counts(web, decoding):
    web.redirects["/download"] = web.add("a.gz", GZIP, {"Content-Encoding": "gzip"})
    assert download(f"{web.url}/download", decoding=decoding).data == GZIP


def test_a_suggested_name_counts(web):
    headers = {"Content-Encoding": "gzip", "Content-Disposition": 'attachment; filename="a.gz"'}
    assert download(web.add("download", GZIP, headers)).data == GZIP


@pytest.mark.parametrize(
    ("encoding", "sent", "cause"),
    [
        ("br", DATA, "'br', which fsmount cannot undo"),
        ("gzip", GZIP[:-9], "truncated"),
        ("zstd", ZSTD[:-9], "cannot undo the Content-Encoding"),
        ("deflate", zlib.compress(DATA)[:-9], "truncated"),
        ("gzip," * 6, GZIP, "more than 5 encodings"),
        ("gzip,gzip", gzip.compress(gzip.compress(bytes(9000 * KIB))), "more than the limit"),
    ],
    ids=range(6),
)
def test_what_cannot_be_decoded_is_refused(web, monkeypatch, encoding, sent, cause):
    monkeypatch.setattr(encodings, "FREE_BYTES", KIB)
    with pytest.raises(CasError, match=cause):
        download(web.add("a.txt", sent, {"Content-Encoding": encoding}))


async def test_a_small_body_is_decoded_unless_it_has_the_size_expected(web):
    location = Location(web.add("object", GZIP, {"Content-Encoding": "gzip"}))
    async with open_session() as session:
        for content in (DATA, GZIP):
            async with session.request(location) as response:
                assert await response.body(len(content)) == content
