"""Connections that are kept between batches, and `git fetch` in their place."""

import io
import os
import re
import signal
import threading
from base64 import b64encode
from contextlib import ExitStack

import pytest
import trio
import trio.testing
import trustme

from cas.fetching.context import FetchContext, open_context
from cas.sources.git import packets
from cas.sources.git.address import Address
from cas.sources.git.connecting import can_connect
from cas.sources.git.connections import Connections
from cas.sources.git.settings import Settings
from cas.sources.git.transport import Transport
from tests.support import model
from tests.support.environment import LOOPBACK, processes_naming, wait_until
from tests.support.git import GitDaemon, GitHttp, Repository, git
from tests.support.model import KIB, File, noise
from tests.support.packs import blob_id, pack_of
from tests.support.relay import Relay
from tests.support.sshd import Sshd

TREE = {b"%d" % n: {b"file": File(b"content %d" % n)} for n in range(6)}
KEPT = b"command=fetch\n"  # git itself sends it without the newline.


def read_one_by_one(mounted, numbers=range(6)):
    for number in numbers:
        assert (mounted / f"{number}/file").read_bytes() == b"content %d" % number


def handshakes(host):
    return sum(path.endswith("/info/refs") for path, _ in host.requests)


@pytest.mark.parametrize("hash_name", ["sha1", "sha256"])
@pytest.mark.parametrize("is_secure", [False, True])
def test_later_files_need_no_handshake(product, stack, served, hash_name, is_secure):
    Repository(served / "kept.git", hash_name=hash_name).commit(TREE)
    (authority := trustme.CA()).cert_pem.write_to_path(product.home / "ca.pem")
    host = stack(GitHttp(served, authority.issue_cert(LOOPBACK) if is_secure else None))
    (product.home / ".gitconfig").write_text(
        f'[http]\nsslCAInfo = ~/ca.pem\n[url "{host.url}/"]\ninsteadOf = short:\n'
    )
    mounted = product.mount("git+short:kept.git")
    read_one_by_one(mounted, [0])
    before = handshakes(host)
    read_one_by_one(mounted, [1])
    assert handshakes(host) == before
    assert mounted.status()["bytes_fetched"] > 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_connection_ends_with_the_daemon(product, repository, url, number):
    repository.commit(TREE)
    mounted = product.mount(url)
    read_one_by_one(mounted, [0])
    assert processes_naming(url)
    mounted.send(number)
    wait_until(lambda: not processes_naming(url), "git to end")


def test_idle_connections_are_few_and_are_closed_in_time(repository, url, small_cache):
    repository.commit({b"file": File(b"x")})
    clock, taken = trio.testing.MockClock(), []

    async def use_and_leave():
        async with trio.open_nursery() as nursery:  # It ends only if the connections do.
            context = FetchContext(small_cache, nursery, ExitStack(), 60, offline=False)
            for number in range(20):
                transport = Transport(Address(url, headers={"n": str(number)}), context)
                assert await transport.fetch_blobs({blob_id(b"x")}, lambda *x: taken.append(x), int)
            await trio.to_thread.run_sync(
                wait_until, lambda: len(nursery.child_tasks) == 16, "the oldest to close"
            )
            clock.jump(60)

    trio.run(use_and_leave, clock=clock)
    assert not processes_naming(url)
    assert [content for content, *_ in taken] == [b"x"] * 20


def test_a_connection_that_has_gone_silent_is_replaced_in_time(product, stack, host, repository):
    repository.commit(TREE)
    relay = stack(Relay(host.port))
    mounted = product.mount(f"http://{LOOPBACK}:{relay.port}/repo.git", "--timeout", 6)
    read_one_by_one(mounted, [0])
    relay.silence()
    read_one_by_one(mounted, [1])


@pytest.fixture(params=["http", "git", "ssh", "local"])
def any_url(request, product, stack, served, repository, tmp_path, url):
    if request.param == "ssh":
        sshd = stack(Sshd(tmp_path / "sshd"))
        (product.home / ".gitconfig").write_text(f"[core]\nsshCommand = ssh -F {sshd.config}\n")
        (odd := served / "it's odd!.git").symlink_to(repository.path)
        return f"server:{odd}"
    if request.param == "git":
        return f"{stack(GitDaemon(served)).url}/repo.git"
    return url if request.param == "http" else repository.path


def test_files_come_without_running_git(product, repository, any_url):
    text = noise(50 * KIB)
    tree = {b"%d" % n: File(text + b"%d" % n) for n in range(30)}  # They are sent as deltas.
    tree |= {b"empty": File(b""), b"large": File(text * 170), b"alike": File(text * 171)}
    repository.commit(tree)
    mounted = product.mount(any_url, env={"GIT_TRACE": str(trace := product.home / "trace")})
    assert (mounted / "0").read_bytes() == tree[b"0"].data
    trace.write_text("")
    assert model.differences(mounted.path, tree) == []
    assert not re.search("git (fetch|index-pack|cat-file)", trace.read_text())


@pytest.mark.parametrize(
    ("address", "items", "variables"),
    [
        (Address("/a", is_from_user=False), {}, {}),
        (Address("git://host/a"), {"protocol.git.allow": "never"}, {}),
        (Address("host:a", is_from_user=False), {"protocol.allow": "user"}, {}),
        (Address("host:a"), {}, {"GIT_ALLOW_PROTOCOL": "https"}),
        (Address("git://host/a"), {"core.gitproxy": "proxy"}, {}),
        (Address("git://host/a%0ab"), {}, {}),
        (Address("host:-a"), {}, {}),
        (Address("helper::a"), {}, {}),
    ],
)
def test_what_git_may_forbid_or_reroute_is_left_to_git(address, items, variables):
    assert not can_connect(address, Settings(list(items.items()), variables))


async def test_a_request_that_is_cancelled_ends_in_the_middle_of_its_pack(
    stack, served, repository, small_cache
):
    class Halting(GitHttp):
        def _run_backend(self, exchange, url, body):
            if KEPT not in body:
                return super()._run_backend(exchange, url, body)
            start = b"000dpackfile\n" + packets.packet(b"\1" + pack_of(b"one", b"two")[:-25])
            exchange.reply(200, start, length=1000)
            return self.closing.wait()

    repository.commit(TREE)
    url, taken = f"{stack(Halting(served)).url}/repo.git", []
    async with open_context(small_cache, timeout=600) as context:
        with trio.CancelScope() as scope:

            def take(content, *_):
                taken.append(content)
                trio.from_thread.run_sync(scope.cancel)

            wanted = {blob_id(b"one"), blob_id(b"two")}
            await Transport(Address(url), context).fetch_blobs(wanted, take, int)
        assert taken == [b"one"]
        await trio.to_thread.run_sync(wait_until, lambda: not processes_naming(url), "git to end")


def test_a_token_that_expires_is_replaced_and_not_erased(product, host, repository, url):
    def issue(token):
        (product.home / "token").write_text(f"username=user\npassword={token}\n")
        host.authorization = "Basic " + b64encode(f"user:{token}".encode()).decode()

    repository.commit(TREE)
    helper = "!f() { echo $1 >>~/calls; cat ~/token; }; f"
    (product.home / ".gitconfig").write_text(f'[credential "{host.url}"]\nhelper = "{helper}"\n')
    issue("first")
    mounted = product.mount(url)
    read_one_by_one(mounted, [0])
    assert KEPT in host.requests[-1][1]
    issue("second")
    read_one_by_one(mounted, [1])
    assert set((product.home / "calls").read_text().split()) == {"get", "store"}


def test_a_login_in_the_url_reaches_the_connection(product, host, repository, url):
    repository.commit(TREE)
    host.authorization = "Basic " + b64encode(b"user:pass word").decode()
    read_one_by_one(product.mount(url.replace("://", "://user:pass%20word@")), [0])
    assert KEPT in host.requests[-1][1]


class Averse(GitHttp):
    """Answers git's own fetches well, and those of a kept connection with `reply`."""

    def _run_backend(self, exchange, url, body):
        if KEPT not in body:
            return super()._run_backend(exchange, url, body)
        return exchange.reply(*self.reply, {"Content-Type": "application/x-git-upload-pack-result"})


@pytest.mark.parametrize(
    "reply",
    [
        (400, b"no"),
        (200, b""),
        (200, b"<html>"),
        (200, b"000bERR no\n"),
        (200, b"000dpackfile\n"),
        (200, b"000dpackfile\n0007\x03no0000"),
        (200, b"000dpackfile\n0009\x01PACK0000"),
    ],
)
def test_git_fetch_takes_over(product, stack, served, repository, reply):
    repository.commit(TREE)
    host = stack(Averse(served))
    host.reply = reply
    read_one_by_one(product.mount(f"{host.url}/repo.git"))
    assert 1 <= sum(KEPT in body for _, body in host.requests) < 3


def test_connections_rest_for_longer_while_git_fetch_does_better():
    async def rests():
        connections, lengths = Connections(nursery=None, timeout=60), []
        for _ in range(3):
            began = trio.current_time()
            for _batch in range(5):
                connections.rest()
            while connections.are_resting:  # noqa: ASYNC110  The clock is a mock.
                await trio.sleep(1)
            lengths.append(trio.current_time() - began)
        return lengths

    assert trio.run(rests, clock=trio.testing.MockClock(autojump_threshold=0)) == [10, 20, 40]


def test_a_new_connection_waits_for_a_slow_server(product, host, repository, url):
    repository.commit(TREE)
    mounted = product.mount(url, "--timeout", 10)
    host.held = KEPT
    (release := threading.Timer(2, host.goes_on.set)).start()
    read_one_by_one(mounted, [0])
    release.join()
    assert KEPT in host.requests[-1][1]


def test_a_server_with_a_shallow_history(product, host, served, repository):
    repository.commit({b"old": File(b"old")})
    repository.commit(TREE)
    git("clone", "--bare", "--depth=1", f"file://{repository.path}", served / "shallow.git")
    git("-C", served / "shallow.git", "config", "uploadpack.allowFilter", "true")
    read_one_by_one(product.mount(f"{host.url}/shallow.git"), [0])
    assert KEPT in host.requests[-1][1]


def test_the_credential_helper_for_a_path_is_the_one_asked(product, host, repository, url):
    repository.commit(TREE)
    host.authorization = "Basic " + b64encode(b"work:work").decode()
    helper = 'helper = "!f() {{ echo username={0}; echo password={0}; }}; f"'.format
    (product.home / ".gitconfig").write_text(
        f'[credential]\n{helper("home")}\n[credential "{url}"]\nhelper =\n{helper("work")}\n'
    )
    read_one_by_one(product.mount(url), [0])
    assert KEPT in host.requests[-1][1]


def test_an_outage_does_not_put_an_end_to_kept_connections(product, host, repository, url):
    repository.commit(TREE)
    mounted = product.mount(url)
    host.refused = b"want"
    for _ in range(3):
        with pytest.raises(OSError, match="Input/output"):
            os.stat(mounted / "0/file")
    host.refused = None
    read_one_by_one(mounted, [0])
    assert KEPT in host.requests[-1][1]


@pytest.mark.parametrize("answer", [b"", b"00", b"-001", b"0_05x", b"0003", b"0002", b"0009abc"])
def test_a_bad_length_is_an_error(answer):
    with pytest.raises(packets.ProtocolError):
        packets.read_capabilities(io.BytesIO(answer))
