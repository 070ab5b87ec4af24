"""The real curl or git and we are given the same servers, proxies, certificates and variables."""

import os
import shutil
import socket
import ssl
import subprocess
import sys
from types import SimpleNamespace

import pytest
import trustme
import urllib3.util.ssl_

from cas.clients.http import route
from cas.clients.http.proxies import Proxy
from cas.errors import CasError, InputError, TimedOutError
from cas.fetching.origin_policy import Allowance, OriginPolicy
from tests.clients.http.client import download
from tests.support.environment import LOOPBACK, RefusingPort, require
from tests.support.fake_reapi.server import FakeReapi
from tests.support.file_server import FileServer
from tests.support.git import GitHttp
from tests.support.model import File
from tests.support.proxies import HttpProxy, SocksProxy

NAME = "files.corp.localhost"  # Every name below localhost is loopback, with no resolver.
AUTHORITY = trustme.CA()
CERTIFICATE = AUTHORITY.issue_cert(NAME, "localhost", LOOPBACK)


@pytest.fixture
def trusted(tmp_path):
    AUTHORITY.cert_pem.write_to_path(path := tmp_path / "ca.pem")
    return str(path)


@pytest.fixture
def secure(stack):
    return stack(FileServer(CERTIFICATE))


@pytest.fixture(params=["http", "https"])
def origin(request, stack):
    return stack(FileServer(CERTIFICATE if request.param == "https" else None))


@pytest.fixture
def proxy(stack):
    return stack(HttpProxy())


@pytest.fixture
def socks(stack):
    return stack(SocksProxy())


@pytest.fixture
def compare(monkeypatch, trusted):
    """Returns the content, or our error, once both have fared alike and left the same `logs`."""
    require(shutil.which("curl"), "curl")

    def compare(url, variables, *logs, curl_options=()):
        variables = {"PATH": os.environ["PATH"], "SSL_CERT_FILE": trusted} | variables
        variables = {name: value for name, value in variables.items() if value is not None}
        command = ["curl", "-q", "-fsSLg", *curl_options, url]
        curl = subprocess.run(command, env=variables, capture_output=True, timeout=30)
        theirs = [list(log) for log in logs]
        for log in logs:
            log.clear()
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", variables)
            try:
                ours = download(url).data
            except CasError as error:
                ours = error
        assert ours == curl.stdout or (curl.returncode and isinstance(ours, CasError)), curl.stderr
        assert not isinstance(ours, TimedOutError)
        assert list(logs) == theirs
        return ours

    return compare


def file_on(server, host=NAME):
    return server.add("file", b"file").replace(LOOPBACK, host)


@pytest.mark.parametrize("way", ["direct", "proxy", "redirect"])
def test_a_signed_url_arrives_as_it_was_written(compare, web, proxy, way):
    arrived = []

    def answer(exchange):
        arrived.append(exchange.path)
        moved = exchange.path == "/moved" and {"Location": target}
        exchange.reply(302 if moved else 200, b"file", moved or {})
        return True

    web.intercept = answer
    for target in (
        "/a%3b%2b%7e%41?sig=x%2by%3d&name=a%3B",
        "/a[1]|{b}^?c=[d]|e",
        "/100%?b=%zz%20",
        "/a//b/../c/./d?e=/../f",
        "/a;b=c",
    ):
        url = web.url + ("/moved" if way == "redirect" else target)
        variables = {"http_proxy": proxy.url} if way == "proxy" else {}
        assert compare(url, variables, arrived, proxy.asked) == b"file"
        assert arrived[-1] == target.replace("/b/../c/./d", "/c/d")
        arrived.clear()
        proxy.asked.clear()


@pytest.mark.parametrize(
    ("host", "no_proxy", "is_direct"),
    [
        (LOOPBACK, "localhost,127.0.0.0/8,::1", True),
        (LOOPBACK, "10.0.0.0/8, 127.0.0.9/24", True),
        (LOOPBACK, "127.0.0.1", True),
        (LOOPBACK, "127.0.1.0/24,::/0,localhost", False),
        (LOOPBACK, "0.0.1,127.0.0.1/33,/,", False),
        (NAME, "corp.localhost", True),
        (NAME, "other,.CORP.localhost.", True),
        (NAME, "*", True),
        (NAME, "other,*", False),
        (NAME, "*.corp.localhost,orp.localhost,files,.", False),
        (NAME, "127.0.0.0/8", False),
    ],
)
def test_no_proxy(compare, web, proxy, host, no_proxy, is_direct):
    variables = {"http_proxy": proxy.url, "no_proxy": no_proxy}
    assert compare(file_on(web, host), variables, proxy.asked) == b"file"
    assert bool(proxy.asked) != is_direct


def test_no_proxy_may_also_name_a_port(monkeypatch, web, proxy):
    monkeypatch.setattr(os, "environ", {"http_proxy": proxy.url})
    for port, count in (web.port, 0), (proxy.port, 1):
        os.environ["no_proxy"] = f"{NAME}:{port}"
        assert (download(file_on(web)).data, len(proxy.asked)) == (b"file", count)


def test_which_variable_counts(compare, stack, origin):
    first, second = stack(HttpProxy()), stack(HttpProxy())
    for variables in (
        {"HTTP_PROXY": first.url, "HTTPS_PROXY": first.url},
        {"http_proxy": first.url, "https_proxy": second.url},
        {"https_proxy": first.url, "HTTPS_PROXY": second.url, "all_proxy": second.url},
        {"http_proxy": "", "https_proxy": "", "HTTPS_PROXY": first.url, "ALL_PROXY": second.url},
        {"all_proxy": first.url.removeprefix("http://"), "ALL_PROXY": second.url},
        {"all_proxy": f"{first.url.upper()}/", "NO_PROXY": NAME, "no_proxy": "other"},
        {"all_proxy": first.url, "NO_PROXY": NAME, "no_proxy": ""},
    ):
        assert compare(file_on(origin), variables, first.asked, second.asked) == b"file"
        first.asked.clear()
        second.asked.clear()


def test_a_password_for_the_proxy_goes_to_it_alone(compare, origin, proxy):
    proxy.login = "corp\\zoë:p@ss:/€".encode()
    address = proxy.url.replace("//", "//corp%5Czo%C3%AB:p%40ss%3A%2F%E2%82%AC@")
    assert compare(file_on(origin), {"all_proxy": address}, proxy.asked) == b"file"
    assert not any(headers["Proxy-Authorization"] for _, headers in origin.requests)


@pytest.mark.parametrize("status", [202, 302, 403, 405, 407])
def test_a_proxy_s_refusal_is_final(compare, secure, proxy, status):
    proxy.status = status
    ours = compare(file_on(secure), {"https_proxy": proxy.url}, proxy.asked)
    assert len(proxy.asked) == 1
    assert ours == b"file" if status == 202 else f"{proxy.url} answers HTTP {status}" in str(ours)


def test_a_proxy_in_trouble_is_asked_again(monkeypatch, stack, secure, proxy):
    proxy.status = 503
    down = f"{LOOPBACK}:{stack(RefusingPort())}"
    for address, cause in (
        (proxy.url, "answers HTTP 503"),
        (f"http://me:secret@{down}", f"the proxy http://{down}: Connection refused"),
        (f"socks5h://me:secret@{down}", f"the proxy socks5h://{down}: Connection refused"),
    ):
        monkeypatch.setattr(os, "environ", {"https_proxy": address})
        with pytest.raises(TimedOutError, match=cause):
            download(file_on(secure), timeout=1)


def test_a_proxy_that_speaks_tls(compare, stack, origin, trusted):
    proxy, options = stack(HttpProxy(CERTIFICATE)), ("--proxy-cacert", trusted)
    variables = {"all_proxy": proxy.url}
    assert compare(file_on(origin), variables, proxy.asked, curl_options=options) == b"file"
    stranger = stack(HttpProxy(trustme.CA().issue_cert(LOOPBACK)))
    ours = compare(file_on(origin), {"all_proxy": stranger.url}, curl_options=options)
    assert f"the proxy {stranger.url}: its certificate is not trusted" in str(ours)


@pytest.mark.parametrize("scheme", ["socks4", "socks4a", "socks5", "socks5h"])
def test_socks(compare, origin, socks, scheme):
    socks.login = b"me:p@ss"
    variables = {"all_proxy": f"{scheme}://me:p%40ss@{socks.address}"}
    assert compare(file_on(origin), variables, socks.asked) == b"file"
    assert socks.asked[0][1] == (NAME.encode() if scheme[-1] in "ah" else "an address")


@pytest.mark.parametrize(
    ("login", "code", "cause"),
    [("", 0, "wants a login"), ("me:no@", 0, "refuses the login"), ("me:yes@", 2, "refuses to")],
)
def test_a_refusal_by_socks_is_final(compare, web, socks, login, code, cause):
    socks.login, socks.code = b"me:yes", code
    ours = compare(file_on(web), {"all_proxy": f"socks5h://{login}{socks.address}"}, socks.asked)
    assert cause in str(ours)
    assert len(socks.asked) == 1


@pytest.mark.parametrize(
    "text",
    ["ftp://me:secret@a", "me:secret#1@a", "me:1/secret@a", "http://", "a b:1", "a..b", '"a":1'],
)
def test_a_wrong_proxy_is_named_without_its_password(text):
    with pytest.raises(InputError, match=r"^all_proxy is not SCHEME") as caught:
        Proxy.parse(text, "all_proxy")
    assert "secret" not in str(caught.value)


def test_a_proxy_s_port_is_curl_s():
    ports = [Proxy.parse(text, "").port for text in ("a", "http://a", "socks5://a", "https://a")]
    assert ports == [1080, 1080, 1080, 443]


def test_a_dead_address_is_overtaken(compare, monkeypatch, stack, web):
    # A listener whose queue is full drops the first packet of each further connection.
    dead = stack(socket.create_server(("127.0.0.2", web.port), backlog=0))
    stack(socket.create_connection(dead.getsockname()))
    with pytest.raises(TimeoutError):
        socket.create_connection(dead.getsockname(), 0.2)
    hosts = "127.0.0.2", LOOPBACK
    found = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (host, web.port)) for host in hosts]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
    # Within a family, curl goes on to the next address only after half of this time.
    options = "--resolve", f"two.test:{web.port}:{','.join(hosts)}", "--connect-timeout", "4"
    assert compare(file_on(web, "two.test"), {}, curl_options=options) == b"file"
    policy = OriginPolicy((Allowance.parse("two.test"),))
    with policy.connect("two.test", web.port, 600) as connected:
        assert connected.getpeername()[0] == LOOPBACK


@pytest.fixture(scope="module")
def company(tmp_path_factory):
    """Certificates as a plain openssl makes them: no key usage, and some only a common name."""
    require(shutil.which("openssl"), "openssl")
    folder = tmp_path_factory.mktemp("company")

    def issue(name, subject, issuer=None, *extensions):
        command = f"openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -days 2 \
            -subj /CN={subject} -keyout {name}.key -out {name}.pem".split()
        command += ["-CA", f"{issuer}.pem", "-CAkey", f"{issuer}.key"] if issuer else []
        command += [f"-addext={each}" for each in extensions]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    for name, issuer in ("root", None), ("stranger", None), ("middle", "root"):
        issue(name, name, issuer)
    issue("direct", "server", "root", f"subjectAltName=DNS:{NAME}")
    issue("below", "server", "middle", f"subjectAltName=DNS:{NAME}")
    issue("common", NAME, "root")
    issue("other", NAME, "root", "subjectAltName=DNS:other.test")
    issue("self", NAME)
    (folder / "hashed").mkdir()
    shutil.copy(folder / "root.pem", folder / "hashed")
    subprocess.run(["openssl", "rehash", folder / "hashed"], check=True)
    return folder


def served_with(stack, company, name):
    pair = company / f"{name}.pem", company / f"{name}.key"
    certificate = SimpleNamespace(configure_cert=lambda context: context.load_cert_chain(*pair))
    return file_on(stack(FileServer(certificate)))


@pytest.mark.parametrize("python", [(3, 11), (3, 13)])
@pytest.mark.parametrize(
    ("server", "variable", "named", "is_trusted"),
    [
        ("direct", "SSL_CERT_FILE", "root.pem", True),
        ("direct", "CURL_CA_BUNDLE", "root.pem", True),
        ("direct", "SSL_CERT_DIR", "hashed", True),
        ("below", "SSL_CERT_FILE", "middle.pem", True),
        ("below", "SSL_CERT_FILE", "below.pem", True),
        ("common", "SSL_CERT_FILE", "root.pem", True),
        ("self", "SSL_CERT_FILE", "self.pem", True),
        ("other", "SSL_CERT_FILE", "root.pem", False),
        ("below", "SSL_CERT_FILE", "root.pem", False),
        ("direct", "SSL_CERT_FILE", "stranger.pem", False),
        ("direct", "SSL_CERT_FILE", "below.pem", False),
    ],
)
def test_trust(compare, monkeypatch, stack, company, python, server, variable, named, is_trusted):
    # urllib3 chooses its checks by the version of Python.
    posing = SimpleNamespace(**vars(sys) | {"version_info": python})
    monkeypatch.setattr(urllib3.util.ssl_, "sys", posing, raising=False)
    monkeypatch.setenv(variable, path := str(company / named))  # For OpenSSL itself.
    ours = compare(served_with(stack, company, server), {"SSL_CERT_FILE": None, variable: path})
    assert ours == b"file" if is_trusted else "not trusted" in str(ours)


def test_the_system_s_authorities_count_with_a_python_that_has_its_own(monkeypatch, stack, company):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(ssl.SSLContext, "load_default_certs", lambda _: None)
    monkeypatch.setattr(route, "_SYSTEM_AUTHORITIES", company / "hashed")
    assert download(served_with(stack, company, "direct")).data == b"file"


def test_authorities_as_people_save_them(compare, secure, tmp_path):
    text, path = AUTHORITY.cert_pem.bytes().decode(), tmp_path / "saved"
    variables = {"SSL_CERT_FILE": str(path)}
    assert f"{path}: No such file" in str(compare(file_on(secure), variables))
    path.write_text(text, "utf-8-sig", newline="\r\n")
    assert compare(file_on(secure), variables) == b"file"
    for unreadable in text.encode("utf-16"), ssl.PEM_cert_to_DER_cert(text):
        path.write_bytes(unreadable)
        assert f"{path}: not PEM" in str(compare(file_on(secure), variables))


@pytest.mark.parametrize("way", ["http", "socks5h"])
def test_a_repository_and_its_lfs_files_with_only_git_s_settings(
    product, stack, served, repository, proxy, socks, trusted, way
):
    host = stack(GitHttp(served, CERTIFICATE))
    pointer = host.add_to_lfs(b"large")
    repository.commit({b".gitattributes": File(b"* filter=lfs\n"), b"file": pointer})
    repository.path.rename(served / "next.js")  # It looks like a file's name.
    address = proxy.url if way == "http" else f"socks5h://{socks.address}"
    (product.home / ".gitconfig").write_text(
        f'[http]\nsslCAInfo = {trusted}\n[http "{host.url}"]\nproxy = {address}\n'
    )
    url = f"{host.url}/next.js"
    subprocess.run(["git", "ls-remote", "-q", url], env=product.environment, check=True)
    asked = proxy.asked if way == "http" else socks.asked
    asked.clear()
    assert product.run("cat", url, "file").stdout == b"large"
    assert len(asked) > 1


@pytest.mark.parametrize("name", ["repo.git", "repo", "file.tgz"])
def test_a_command_does_not_repeat_a_wrong_password(product, origin, proxy, socks, name):
    proxy.login = socks.login = b"me:right"
    for server, address in (proxy, proxy.url), (socks, f"socks5h://{socks.address}"):
        variables = {"all_proxy": address.replace("//", "//me:secret@")}
        said = product.fails("ls", f"{origin.url}/{name}", env=variables)
        assert "secret" not in said
        # A repository has two connections at once, and git first asks each without the password.
        assert 1 <= len(server.asked) <= (1 if name == "file.tgz" else 4), said


def test_a_remote_behind_a_proxy(product, stack, proxy):
    source = stack(FakeReapi()).publish({b"file": File(b"file")})
    proxy.login = b"me:right"
    said = product.fails("ls", *source, env={"https_proxy": proxy.url.replace("//", "//me:no@")})
    assert "the proxy wants a login" in said
    variables = {"https_proxy": proxy.url.replace("//", "//me:right@")}
    assert product.run("ls", *source, env=variables).stdout == b"file\n"
