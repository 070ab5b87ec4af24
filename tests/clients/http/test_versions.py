"""A validator holds for the URL that gave it, and a resume never joins two versions."""

from itertools import chain, count, cycle, repeat

import pytest

from cas.errors import CasError
from tests.clients.http.client import OLD, OLDER, before_request, download, refuse
from tests.support.file_server import FileServer
from tests.support.model import KIB, noise

DATA = noise(300 * KIB)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"ETag": None, "Last-Modified": OLD}, {"ETag": None, "Last-Modified": OLDER}),
        ({"ETag": '"1"'}, {"ETag": '"1"'}),
        ({"ETag": 'W/"1"'}, {"ETag": 'W/"1"'}),
    ],
)
@pytest.mark.parametrize("targets", [("/v1", "/v2"), ("/v1?release=1", "/v1?release=2")])
def test_a_redirect_that_moves_is_followed(web, first, second, targets):
    web.add("v1", b"one", first)
    web.redirects["/latest"] = targets[0]
    version = download(f"{web.url}/latest").version
    assert download(f"{web.url}/latest", version).data is None
    web.add(targets[1][1:3], b"two", second)
    web.redirects["/latest"] = targets[1]
    assert download(f"{web.url}/latest", version).data == b"two"


def test_a_new_signature_is_the_same_url_and_is_not_recorded(web):
    web.add("a", b"one")
    numbers = count()
    web.redirects["/latest"] = lambda: f"/a?X-Amz-Signature=secret{next(numbers)}&versionId=1"
    version = download(f"{web.url}/latest").version
    assert "secret" not in str(version)
    assert download(f"{web.url}/latest", version).data is None


def test_a_validator_without_its_url_is_not_sent(web):
    assert download(web.add("a", b"new", {"ETag": '"1"'}), {"etag": '"1"'}).data == b"new"


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"Last-Modified": OLD, "Date": OLD},) * 2,
        ({"Last-Modified": OLD}, {"Last-Modified": OLDER}),
    ],
    ids=["within the second", "rolled back"],
)
def test_a_change_that_a_date_hides_is_seen(web, first, second):
    web.etags = False
    version = download(web.add("a", b"one", first)).version
    assert download(web.add("a", b"two", second), version).data == b"two"


@pytest.mark.parametrize(
    "headers",
    [
        {"ETag": None, "Last-Modified": OLD, "Date": OLD},
        {"ETag": 'W/"1"', "Last-Modified": OLD},
        {"ETag": None, "Last-Modified": OLD},
        {"ETag": None},
        {},
    ],
)
def test_a_file_rewritten_during_a_break_is_refused(web, headers):
    web.break_after.append(100 * KIB)
    before_request(web, 2, lambda: web.add("a", DATA[::-1], headers))
    with pytest.raises(CasError, match="changed while"):
        download(web.add("a", DATA, headers))


@pytest.mark.parametrize(
    "headers",
    [{"ETag": None, "Last-Modified": OLD, "Date": OLD}, {"ETag": 'W/"1"', "Last-Modified": OLD}],
)
def test_a_weak_validator_starts_again(web, headers):
    web.break_after.append(100 * KIB)
    assert download(web.add("a", DATA, headers)).data == DATA
    assert [asked["Range"] for _, asked in web.requests] == [None, None]


@pytest.mark.parametrize("headers", [{}, {"ETag": None, "Last-Modified": OLD}])
@pytest.mark.parametrize("first_bytes", [None, 100])
def test_a_strong_validator_resumes(web, headers, first_bytes):
    web.break_always = 70 * KIB
    assert download(web.add("a", DATA, headers), first_bytes=first_bytes).data == DATA
    assert web.bytes_sent < len(DATA) + 2 * KIB


@pytest.mark.parametrize("data", [b"", b"short", DATA], ids=len)
def test_a_first_part_without_a_validator_is_not_joined_to_the_rest(web, data):
    web.etags = False
    assert download(web.add("a", data), first_bytes=100).data == data
    assert len(web.requests) == (1 if data == b"short" else 2)


def test_a_server_that_ignores_if_range_is_found_out(web):
    def intercept(exchange):
        if exchange.headers["If-Range"]:
            del exchange.headers["If-Range"]
            web.add("a", DATA[::-1])

    web.intercept, web.break_always = intercept, 200 * KIB
    with pytest.raises(CasError, match="changed while"):
        download(web.add("a", DATA))


@pytest.fixture
def mirrors(stack):
    servers = [stack(FileServer()) for _ in range(2)]
    for number, server in enumerate(servers):
        server.break_always = 200 * KIB
        server.file = server.add("a", DATA, {"ETag": f'"{number}"'})
    return servers


def test_a_resume_stays_with_the_mirror_that_answered(web, mirrors):
    web.redirects["/a"] = cycle(each.file for each in mirrors).__next__
    assert download(f"{web.url}/a").data == DATA
    assert [each.bytes_sent for each in mirrors] == [len(DATA), 0]


@pytest.mark.parametrize("status", [403, 404, 503])
def test_another_mirror_takes_over_if_its_bytes_are_the_same(web, mirrors, status):
    first, second = mirrors
    first.intercept = lambda exchange: exchange.headers["Range"] and refuse(exchange, status)
    web.redirects["/a"] = chain([first.file], repeat(second.file)).__next__
    assert download(f"{web.url}/a").data == DATA
    second.add("a", DATA[::-1], {"ETag": '"0"'})
    web.redirects["/a"] = chain([first.file], repeat(second.file)).__next__
    with pytest.raises(CasError, match="changed while"):
        download(f"{web.url}/a")


def test_a_range_of_the_callers_own_is_the_whole(web, stack):
    other, part = stack(FileServer()), {"Range": "bytes=10-109"}
    web.redirects["/a"], url = other.add("a", DATA), f"{web.url}/a"
    other.break_after.append(50)
    data, version = download(url, headers=part, first_bytes=4096)
    assert data == DATA[10:110]
    assert download(url, version, part).data is None
    assert download(url, version).data == DATA
