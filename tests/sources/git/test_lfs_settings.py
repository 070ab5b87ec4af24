"""git's settings for HTTP and credentials, beside what the real git-lfs makes of them."""

import hashlib
import shutil
import ssl
import subprocess
from functools import partial
from itertools import count
from urllib.parse import urlsplit

import pytest
import trustme
from google.rpc import code_pb2

from cas.sources.git.settings import Settings
from tests.sources.git.test_submodules_and_lfs import pointer
from tests.support.environment import LOOPBACK, require
from tests.support.git import GitHttp, git
from tests.support.model import File
from tests.support.served import Served
from tests.support.web import WebServer

CONTENT = b"content"
LOGIN = "Basic bWU6cHc="  # me:pw
_clones = count()


class LfsHost(GitHttp):
    """Asks something of LFS requests only, and may keep the objects elsewhere."""

    def __init__(self, folder, certificate=None):
        super().__init__(folder, certificate)
        self.lfs_objects = {hashlib.sha256(CONTENT).hexdigest(): CONTENT}
        self.required = {}
        self.refusal = 401
        self.storage = self
        self.tls = self._server.socket.context if certificate else None

    def answer(self, exchange):
        is_met = all(exchange.headers[name] == value for name, value in self.required.items())
        if "/lfs/" in exchange.path and not is_met:
            exchange.body()
            return exchange.reply(self.refusal, headers={"WWW-Authenticate": "Basic"})
        reply = exchange.reply
        exchange.reply = partial(_as_lfs, reply) if "batch" in exchange.path else reply
        super().answer(exchange)
        del exchange.reply
        return None

    def _lfs_action(self, asked):
        return GitHttp._lfs_action(self.storage, asked)


def _as_lfs(reply, status, body):
    reply(status, body, {"Content-Type": "application/vnd.git-lfs+json"})


@pytest.fixture
def host(stack, served):
    return stack(LfsHost(served))


@pytest.fixture
def elsewhere(stack, served):
    return stack(LfsHost(served))


@pytest.fixture
def commit(repository):
    def commit(lfsconfig=""):
        tree = {b".gitattributes": File(b"a filter=lfs\n"), b"a": pointer(CONTENT)}
        repository.commit(tree | {b".lfsconfig": File(lfsconfig.encode())})

    commit()
    return commit


def configure(product, text):
    (product.home / ".gitconfig").write_text(text)


def ours(product, url, env=None):
    shutil.rmtree(product.cache, ignore_errors=True)
    return product.run("cat", url, "a", "--timeout", 600, env=env, check=False, timeout=60)


def theirs(product, url, env=None):
    require(shutil.which("git-lfs"), "git-lfs")
    env = product.environment | {"GIT_TERMINAL_PROMPT": "0"} | (env or {})
    clone = product.home / f"clone{next(_clones)}"
    filters = ("-c", "filter.lfs.process=git-lfs filter-process", "-c", "lfs.transfer.maxretries=1")
    subprocess.run(["git", *filters, "clone", url, clone], env=env, capture_output=True)
    return (clone / "a").read_bytes() if (clone / "a").exists() else b""


def assert_both_read(product, url, env=None):
    assert theirs(product, url, env) == CONTENT
    assert (done := ours(product, url, env)).stdout == CONTENT, done.stderr


def test_a_password_for_the_repositorys_path(product, host, url, commit):
    host.required = {"Authorization": LOGIN}
    configure(product, "[credential]\nhelper = store\nuseHttpPath = true\n")
    (product.home / ".git-credentials").write_text(
        f"http://you:no@{LOOPBACK}:{host.port}/other.git\n{url.replace('://', '://me:pw@')}\n"
    )
    assert_both_read(product, url)


@pytest.mark.parametrize(
    ("password", "refusal", "actions"),
    [("pw", 401, {"get", "store"}), ("wrong", 401, {"get", "erase"}), ("wrong", 403, {"get"})],
)
def test_helpers_are_told_how_it_went(product, host, url, commit, password, refusal, actions):
    host.required, host.refusal = {"Authorization": LOGIN}, refusal
    calls = product.home / "calls"
    # It forgets what is erased, or git-lfs would ask for ever.
    (helper := product.home / "helper").write_text(
        f"#!/bin/sh\necho $1 >>{calls}\ngrep -q erase {calls} && exit\n"
        f"echo username=me; echo password={password}\n"
    )
    helper.chmod(0o755)
    configure(product, f'[credential]\nhelper = {helper}\n[lfs "{host.url}"]\naccess = basic\n')
    for read in (theirs, ours):
        read(product, url)
        assert set(calls.read_text().split()) == actions, read
        calls.unlink()


def test_a_stale_password_gives_way_to_the_next_helper(product, host, url, commit):
    host.required = {"Authorization": LOGIN}
    stored = product.home / ".git-credentials"
    stored.write_text(host.url.replace("://", "://me:stale@") + "\n")
    configure(
        product, '[credential]\nhelper = store\nhelper = "!echo username=me; echo password=pw; :"\n'
    )
    assert ours(product, url).stdout == CONTENT
    assert stored.read_text().startswith("http://me:pw@")
    assert "stale" not in stored.read_text()


def test_every_extra_header_that_matches(product, host, url, commit, elsewhere):
    host.required = {"X-One": "1", "X-Two": "2: b", "X-Other": None}
    other = f'[http "{host.url}/other.git"]\nextraHeader = X-Other: 3\n'
    for scope in ("", f' "{url}"', f' "{url.removesuffix(".git")}"'):
        configure(
            product, f"[http{scope}]\nextraHeader = X-One: 1\nextraHeader = x-two:2: b\n{other}"
        )
        host.storage = elsewhere if scope else host  # Its own are not below the repository's URL.
        assert_both_read(product, url)


def test_an_empty_extra_header_resets_the_list_as_for_git(product, host, url, commit):
    host.required = {"X-Old": None, "X-All": "1", "X-Here": "2, 3"}
    configure(
        product,
        "[http]\nextraHeader = X-Old: 0\nextraHeader =\nextraHeader = X-All: 1\n"
        f'[http "{host.url}"]\nextraHeader = X-Here: 2\nextraHeader = X-Here: 3\n',
    )
    assert ours(product, url).stdout == CONTENT


def test_storage_elsewhere_gets_only_what_is_meant_for_it(product, host, url, commit, elsewhere):
    host.required, host.storage = {"Authorization": LOGIN, "X-Token": "1"}, elsewhere
    elsewhere.required = {"Authorization": None, "X-Token": None, "X-Own": "2"}
    own = f'[http "{elsewhere.url}"]\nextraHeader = X-Own: 2\n'
    configure(product, f"[http]\nextraHeader = X-Token: 1\n{own}")
    assert ours(product, url.replace("://", "://me:pw@")).stdout == CONTENT


def test_where_the_server_is(product, host, url, commit, elsewhere):
    host.required, right = {"Never": "sent"}, f"{elsewhere.url}/repo.git/info/lfs"
    wrong = f"{host.url}/old.git/info/lfs"
    for lfsconfig, own in (
        (f"[lfs]\nurl = {wrong}", f'[url "{elsewhere.url}/repo"]\ninsteadOf = {host.url}/old'),
        (f'[remote "origin"]\nlfsurl = {right}', ""),
        (f'[remote "origin"]\nlfsurl = {wrong}', f'[remote "origin"]\nlfsurl = {right}'),
        (f"[lfs]\nurl = {right}", f'[remote "origin"]\nlfsurl = {wrong}'),
        (f"[lfs]\nurl = {wrong}", f"[lfs]\nurl = {right}"),
    ):
        commit(lfsconfig + "\n")
        configure(product, own + "\n")
        assert_both_read(product, url)


def test_authorities_and_client_certificates(product, stack, served, url, commit):
    authority, home = trustme.CA(), product.home
    (home / "trusted").mkdir()
    authority.cert_pem.write_to_path(trusted := home / "trusted/ca.pem")
    secure = stack(LfsHost(served, authority.issue_cert(LOOPBACK)))
    commit(f"[lfs]\nurl = {secure.url}/repo.git/info/lfs\n")
    assert b"certificate is not trusted" in ours(product, url).stderr
    for text, env in (
        (f'[http "{secure.url}"]\nsslCAInfo = {trusted}\n', {}),
        (f"[http]\nsslCAPath = {trusted.parent}\n", {}),
        (f"[http]\nsslCAPath = {trusted}\nsslCAInfo = {trusted}\n", {}),
        ("[http]\nsslVerify = false\n", {}),
        ("[http]\nsslCAInfo = /absent\n", {"GIT_SSL_CAINFO": str(trusted)}),
        ("", {"GIT_SSL_CAPATH": str(trusted.parent)}),
        ("", {"GIT_SSL_NO_VERIFY": "1"}),
    ):
        configure(product, text)
        assert_both_read(product, url, env)
    assert b"/absent: No such file" in ours(product, url, {"GIT_SSL_CAINFO": "/absent"}).stderr

    secure.tls.verify_mode = ssl.CERT_REQUIRED
    authority.configure_trust(secure.tls)
    client = authority.issue_cert("me.test")
    client.cert_chain_pems[0].write_to_path(home / "me.pem")
    client.private_key_pem.write_to_path(home / "me.key")
    configure(
        product, f"[http]\nsslCAInfo = {trusted}\nsslCert = {home}/me.pem\nsslKey = {home}/me.key\n"
    )
    assert_both_read(product, url)
    configure(product, "[http]\nsslCAInfo = ~/trusted/ca.pem\n")
    env = {"GIT_SSL_CERT": f"{home}/me.pem", "GIT_SSL_KEY": f"{home}/me.key"}
    assert ours(product, url, env).stdout == CONTENT


class Proxy(WebServer):
    """Answers for any host, as `host` would."""

    def __init__(self, host):
        super().__init__()
        self._host = host
        self.hosts = set()

    def answer(self, exchange):
        self.hosts.add(urlsplit(exchange.path).netloc)
        self._host.answer(exchange)


def test_a_proxy_for_some_urls(product, stack, host, url, commit):
    proxy = stack(Proxy(host))
    # No comparison here, as git-lfs takes no proxy for a loopback address.
    commit(f"[lfs]\nurl = http://localhost:{host.port}/repo.git/info/lfs\n")
    configure(product, f'[http "http://localhost:{host.port}"]\nproxy = {proxy.url}\n')
    assert ours(product, url).stdout == CONTENT
    assert proxy.hosts == {f"localhost:{host.port}"}
    proxy.hosts.clear()
    assert ours(product, url, {"no_proxy": "localhost"}).stdout == CONTENT
    configure(product, '[http]\nproxy = ""\n')
    assert ours(product, url, {"http_proxy": proxy.url}).stdout == CONTENT
    assert proxy.hosts == set()


def test_a_server_lends_none_of_its_operators_settings(product, stack, host, url, commit):
    host.required = {"Authorization": LOGIN}
    helper = '[credential]\nhelper = "!echo username=me; echo password=pw; :"\n'
    configure(product, f"{helper}[http]\nextraHeader = Authorization: {LOGIN}\n")
    assert ours(product, url).stdout == CONTENT
    server = stack(Served(product, "--allow-origin", LOOPBACK))
    assert server.fetch("Directory", url).status.code == code_pb2.PERMISSION_DENIED
    for elsewhere in (f"ssh://{LOOPBACK}:{host.port}/repo.git", product.home.as_uri()):
        commit(f"[lfs]\nurl = {elsewhere}\n")
        assert "only from http" in server.fetch("Directory", url).status.message


def test_urls_match_as_they_do_for_git(tmp_path):
    patterns = ["https://a.test/org/app", "https://me@a.test", "https://A.test:443/org/", ""]
    patterns += ["https://*.test/org/app/x", "http://a.test", "https://a.test:8443", "nonsense"]
    patterns += ["https://a.test/%6Frg/b", "https://a.test"]
    items = [(f"http.{each}.proxy".replace("..", "."), str(n)) for n, each in enumerate(patterns)]
    for key, value in items:
        git("config", "--file", tmp_path / "config", key, value)
    for site in ("https://a.test", "https://me@a.test", "https://b.test", "https://b.a.test"):
        for path in ("", "/org", "/org/app/x", "/org/apple", "/org/b/c", ":8443/org"):
            asked = "config", "--file", tmp_path / "config", "--get-urlmatch", "http.proxy"
            expected = git(*asked, site + path).decode().strip()
            assert Settings(items).for_url("http", "proxy", site + path) == expected, site + path
