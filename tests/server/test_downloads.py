"""FetchBlob gives the bytes that Bazel's own downloader would, and outlasts what that outlasts."""

import gzip
import time

import pytest
from google.rpc import code_pb2

from tests.server.test_fetch import TREE, HeldOrigin, archive, from_now
from tests.support.environment import LOOPBACK, RefusingPort
from tests.support.file_server import FileServer
from tests.support.git import GitHttp, Repository
from tests.support.model import noise
from tests.support.served import Served, digest_of, sri


class FailingOrigin(FileServer):
    def __init__(self, status, seconds):
        super().__init__()
        self._status, self._seconds, self._first = status, seconds, None

    def answer(self, exchange):
        self._first = self._first or time.monotonic()
        if time.monotonic() - self._first < self._seconds:
            return exchange.reply(self._status)
        return super().answer(exchange)


@pytest.mark.parametrize("name", ["http_header:Range", "http_header_url:0:range"])
def test_a_range_is_the_blob(served, origin, name):
    data = noise(10_000)
    url = origin.add("data", data)
    for text, part in (("0-99", data[:100]), ("500-599", data[500:600]), ("9000-", data[9000:])):
        for again in ({}, {}, {"oldest_content_accepted": from_now(3600)}):
            assert served.fetched("Blob", url, q={name: f"bytes={text}"}, **again) == digest_of(
                part
            )
    assert served.fetched("Blob", url) == digest_of(data)
    origin.break_after.append(30)
    assert served.fetched("Blob", url, q={name: "bytes=7-99"}) == digest_of(data[7:100])
    assert served.fetch("Blob", url, q={name: "bytes=20000-"}).status.code == code_pb2.ABORTED
    origin.ranges = False
    assert served.fetched("Blob", url, q={name: "bytes=1-2"}) == digest_of(data)


@pytest.mark.parametrize(
    ("asked", "final", "encoding", "is_undone"),
    [
        ("data.txt", "data.txt", "gzip", True),
        ("data.zip", "data.zip", "x-gzip", True),
        ("get?name=a.gz", "get", "gzip", True),
        ("data.tar.gz", "data.tar.gz", "gzip", False),
        ("data.TGZ?v=1", "data.TGZ", "gzip", False),
        ("latest", "data.tgz", "gzip", False),
        ("data.gz", "object", "gzip", False),
    ],
)
def test_content_encoding(served, origin, asked, final, encoding, is_undone):
    plain = noise(1000, origin.url + asked)
    encoded = gzip.compress(plain)
    target, url = origin.add(final, encoded), f"{origin.url}/{asked}"
    if not asked.startswith(final):
        origin.redirects[f"/{asked}"] = target
    origin.extra_headers["Content-Encoding"] = encoding
    usual, other = (plain, encoded) if is_undone else (encoded, plain)
    assert served.fetched("Blob", url) == digest_of(usual)
    # Bazel also goes by a rule's `type`, which it does not send.
    assert served.fetched("Blob", url, q=sri(other)) == digest_of(other)
    assert served.fetched("Blob", url) == digest_of(usual)
    assert served.fetch("Blob", url, q=sri(b"neither")).status.code == code_pb2.ABORTED


def test_an_encoded_archive_is_a_directory(served, origin, tmp_path):
    data = archive(tmp_path, "a.zip")
    root = served.fetched("Directory", origin.add("plain.zip", data))
    origin.extra_headers["Content-Encoding"] = "gzip"
    assert (
        served.fetched("Directory", origin.add("a.zip", gzip.compress(data)), q=sri(data)) == root
    )


def test_only_headers_without_secrets_follow_a_redirect(served, origin, stack):
    other = stack(FileServer())
    origin.redirects["/asset"] = other.add("asset", b"0123456789")
    headers = {"Accept": "application/octet-stream", "Range": "bytes=2-4", "Accept-Encoding": "br"}
    secrets = {"Authorization": "Bearer secret", "Cookie": "secret", "X-Api-Key": "secret"}
    qualifiers = {f"http_header:{name}": value for name, value in (headers | secrets).items()}
    assert served.fetched("Blob", f"{origin.url}/asset", q=qualifiers) == digest_of(b"234")
    [(_, first)], [(_, second)] = origin.requests, other.requests
    assert {name: first[name] for name in secrets} == secrets
    assert second["Accept"] == headers["Accept"]
    assert "secret" not in str(second)
    assert "br" not in first["Accept-Encoding"]


def test_a_long_chain_of_redirects(served, origin):
    origin.redirects = {f"/{number}": f"/{number + 1}" for number in range(39)}
    origin.add("39", b"far away")
    assert served.fetched("Blob", f"{origin.url}/0") == digest_of(b"far away")


@pytest.mark.parametrize(("status", "seconds"), [(503, 4), (429, 0.3), (403, 0.3)])
def test_a_failure_that_passes(served, stack, status, seconds):
    url = stack(FailingOrigin(status, seconds)).add("file", b"at last")
    assert served.fetched("Blob", url) == digest_of(b"at last")


@pytest.mark.parametrize("kind", ["Blob", "Directory"])
def test_mirrors_that_are_down_are_soon_passed_over(served, stack, origin, tmp_path, kind):
    silent, url = stack(HeldOrigin()), origin.add("a.tgz", archive(tmp_path))
    down = (
        f"http://{LOOPBACK}:{stack(RefusingPort())}",
        stack(FailingOrigin(503, 999)).url,
        silent.url,
    )
    try:
        reply = served.fetch(kind, *(f"{each}/a.tgz" for each in down), url, deadline=30)
    finally:
        silent.released.set()
    assert (reply.status.code, reply.uri) == (0, url)


def test_a_repository_that_is_down_is_soon_passed_over(served, stack, tmp_path):
    Repository(tmp_path / "git/a.git").commit(TREE)
    url = stack(GitHttp(tmp_path / "git")).url + "/a.git"
    down = stack(FailingOrigin(503, 999)).url + "/a.git"
    assert served.fetch("Directory", down, url, deadline=30).uri == url


def test_many_fetches_from_mirrors_that_are_down_leave_room_for_one_that_is_up(
    served, stack, origin
):
    down = [stack(FailingOrigin(503, 999)).url for _ in range(2)]
    calls = [
        served.fetch(
            "Blob",
            *(f"{each}/{n}" for each in down),
            origin.add(n, b"up"),
            deadline=30,
            how="future",
        )
        for n in range(70)
    ]
    assert all(call.result().digest == digest_of(b"up") for call in calls)


def test_no_later_request_reaches_an_origin_that_is_not_allowed(product, stack, origin, tmp_path):
    """Not for a range, a mirror, the resumption of a transfer, or a second way to decode."""
    private, local = stack(FileServer()), tmp_path / "secret"
    url = private.add("secret", b"secret")
    local.write_bytes(b"secret")

    class Moving(FileServer):
        def answer(self, exchange):
            if self.requests:
                self.redirects["/file"] = url
            super().answer(exchange)

    broken, encoded = stack(Moving()), stack(Moving())
    broken.break_after.append(3)
    encoded.extra_headers["Content-Encoding"] = "gzip"
    origin.redirects["/away"] = url
    allowed = (f"--allow-origin={LOOPBACK}:{each.port}" for each in (origin, broken, encoded))
    served = stack(Served(product, *allowed))
    for uris, qualifiers in (
        ([f"{origin.url}/away"], {"http_header:Range": "bytes=0-2"}),
        ([f"{origin.url}/absent", url, local.as_uri(), str(local)], sri(b"secret")),
        ([broken.add("file", b"secret")], {}),
        ([encoded.add("file", gzip.compress(b"other"))], sri(b"secret")),
    ):
        assert served.fetch("Blob", *uris, q=qualifiers).status.code == code_pb2.PERMISSION_DENIED
    assert private.requests == []
