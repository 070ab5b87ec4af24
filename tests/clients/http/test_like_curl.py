"""Odd servers, from which the real curl and we must get the same."""

import gzip
import shutil
import subprocess

import pytest

from cas.clients.http.session import Location
from cas.errors import TimedOutError, UnavailableError
from tests.clients.http.client import OLD, download, open_session, refuse
from tests.support.environment import require
from tests.support.file_server import FileServer

OK, CLOSE = b"HTTP/1.1 200 OK\r\n", b"Connection: close\r\n"
BODY = CLOSE + b"Content-Length: 4\r\n\r\nfile"
CHUNKS = CLOSE + b"\r\n2\r\nfi\r\n2;x=y\r\nle\r\n0\r\nTrailer: 1\r\n\r\n"
ZIPPED = gzip.compress(b"file")

REPLIES = {
    "early hints": b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" * 2 + OK + BODY,
    "processing": b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 102 Processing\r\n\r\n" + OK + BODY,
    "from a proxy": b"HTTP/1.1 203 Non-Authoritative\r\n" + BODY,
    "no reason": b"HTTP/1.1 200\r\n" + BODY,
    "bare newlines": (OK + BODY).replace(b"\r", b""),
    "no length": b"HTTP/1.0 200 OK\r\n\r\nfile",
    "length twice": OK + b"Content-Length: 4\r\n" + BODY,
    "short length": OK + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n" + CHUNKS,
    "long length": OK + b"Transfer-Encoding: chunked\r\nContent-Length: 99\r\n" + CHUNKS,
    "padded chunked": OK + b"Transfer-Encoding: Chunked \r\n" + CHUNKS,
    "odd header": OK + b"Odd Name: 1\r\nTransfer-Encoding: chunked\r\n" + CHUNKS,
    "odd dates": OK + b"Date: 0\r\nLast-Modified: 1 Jan 99999 00:00 GMT\r\n" + BODY,
    "unasked part": b"HTTP/1.1 206 Partial\r\nContent-Range: bytes 0-3/4\r\n" + BODY,
    "gzip in transfer": OK
    + b"Transfer-Encoding: gzip, chunked\r\n\r\n%x\r\n%b\r\n0\r\n\r\n" % (len(ZIPPED), ZIPPED),
}


def curl(url, *options):
    require(shutil.which("curl"), "curl")
    command = ["curl", "-q", "-fsSL", "--noproxy", "*", "--tr-encoding", *options, url]
    return subprocess.run(command, capture_output=True, check=True, timeout=30).stdout


def send(exchange, reply):
    exchange.close_connection = True
    return exchange.wfile.write(reply)


@pytest.mark.parametrize("case", REPLIES)
def test_an_odd_reply(web, case):
    web.intercept = lambda exchange: send(exchange, REPLIES[case])
    assert download(web.url).data == curl(web.url) == b"file"
    assert len(web.requests) == 2


@pytest.mark.parametrize(
    ("target", "path"),
    [
        ("/café/voilà".encode(), "/caf%C3%A9/voil%C3%A0"),
        (b"/caf\xe9", "/caf%E9"),
        (b"/a b%2Fc?d=%2B#e", "/a%20b%2Fc?d=%2B"),
        (b"../x/./y ", "/x/y"),
        (b"/first\r\nLocation: /second", "/first"),
    ],
)
@pytest.mark.parametrize("status", [300, 308])
def test_an_odd_redirect(web, target, path, status):
    moved = b"HTTP/1.1 %d Moved\r\nLocation: %b\r\n%b" % (status, target, BODY)
    web.intercept = lambda exchange: send(exchange, moved if exchange.path == "/a" else OK + BODY)
    download(f"{web.url}/a")
    curl(f"{web.url}/a")
    assert web.requests[1][0] == path
    assert web.requests[3][0].lower() == path.lower()


def test_anything_is_accepted(web):
    web.intercept = lambda exchange: exchange.headers["Accept"] != "*/*" and refuse(exchange, 406)
    url = web.add("a", b"file")
    assert download(url).data == curl(url) == b"file"


def test_a_login_goes_along_to_the_same_site_only(web, stack):
    other = stack(FileServer())
    web.authorization = "Basic bWU6cHc="
    web.redirects["/a"], url = web.add("b", b"file"), f"{web.url}/a".replace("://", "://me:pw@")
    as_curl = f"{web.url}/a", "--user", "me:pw"  # curl 8.14 loses one that is in the URL.
    assert download(url).data == curl(*as_curl) == b"file"
    web.redirects["/a"] = other.add("b", b"other")
    assert download(url).data == curl(*as_curl) == b"other"
    assert [asked["Authorization"] for _, asked in other.requests] == [None, None]


def test_only_headers_that_cannot_be_secret_go_to_another_site(web, stack):
    other = stack(FileServer())
    web.redirects["/a"] = other.add("a", b"file")
    headers = dict.fromkeys(("Accept", "Authorization", "Cookie", "Private-Token"), "value")
    download(f"{web.url}/a", headers=headers)
    assert [name for name in headers if other.requests[0][1][name] == "value"] == ["Accept"]


@pytest.mark.parametrize(
    ("pause", "seconds"),
    [
        ("7", 7),
        ("Tue, 02 Jan 2024 00:00:05 GMT", 5),
        ("Tue Jan  2 00:00:05 2024", 5),
        ("soon", 0),
        ("9" * 400, 300),
    ],
    ids=range(5),
)
async def test_retry_after_is_by_the_servers_clock(web, pause, seconds):
    web.intercept = lambda exchange: (
        not exchange.reply(503, headers={"Retry-After": pause, "Date": OLD})
    )
    async with open_session() as session, session.request(Location(web.url)) as response:
        assert response.failure().retry_after == seconds


async def test_retry_after_holds_for_every_session_with_that_host(web):
    web.intercept = lambda exchange: not exchange.reply(429, headers={"Retry-After": "100"})
    async with open_session() as session, session.request(Location(web.url)) as response:
        assert response.status == 429
    async with open_session() as session:
        with pytest.raises(UnavailableError, match="fewer requests") as caught:
            await session.request(Location(f"{web.url}/another")).__aenter__()
    assert caught.value.retry_after > 60


def test_a_reply_that_breaks_off_in_its_headers_is_no_empty_file(web):
    web.intercept = lambda exchange: (
        len(web.requests) == 1 and send(exchange, OK + b"Server: a\r\n")
    )
    assert download(web.add("a", b"file")).data == b"file"


def test_interim_replies_do_not_go_on_for_ever(web):
    web.intercept = lambda exchange: send(exchange, b"HTTP/1.1 102 Wait\r\n\r\n" * 600 + OK + BODY)
    with pytest.raises(TimedOutError):
        download(web.url, timeout=0.3)
