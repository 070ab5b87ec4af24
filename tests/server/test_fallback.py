"""With --origin-fallback, a server that is down costs a job some seconds and nothing else."""

import os
import re
import signal

import pytest

from tests.server.test_fetch import TREE as ARCHIVED
from tests.server.test_fetch import archive
from tests.support import model
from tests.support.environment import LOOPBACK, RefusingPort, wait_until
from tests.support.model import File
from tests.support.product import Mounted
from tests.support.relay import Relay
from tests.support.served import Served

TREE = {b"a": File(b"1st"), b"d": {b"e": {b"b": File(b"deep"), b"large": File(b"xyz" * 900_000)}}}


def source_of(mounted, name="."):
    return mounted.status()["sources"][name]


def test_a_server_that_refuses_connections(product, stack, repository, url):
    commit, remote = repository.commit(TREE), f"grpc://{LOOPBACK}:{stack(RefusingPort())}"
    options, path = ("--remote", remote, "--origin-fallback"), product.new_mount_point()
    said = product.run("mount", url, path, *options, "--lock", "lock").stderr.decode()
    assert "comes from its origin" in said
    assert not model.differences(path, TREE)
    status = product.run("status", path).stdout.decode()
    assert commit in status
    assert re.search(f"from its origin, after .*{remote}", status)
    product.run("pin", path)
    product.run("unmount", path)
    product.run("cache", "prune")
    assert product.run("cat", url, "d/e/b", *options, "--offline").stdout == b"deep"


def test_a_server_that_answers_is_not_passed_over(served, product, origin, tmp_path):
    url = origin.add("slow.txt", b"slow")
    origin.intercept = lambda _: origin.closing.wait(2.5)
    mounted = product.mount(url, "--remote", served.remote, "--origin-fallback")
    assert ((mounted / "slow.txt").read_bytes(), len(origin.requests)) == (b"slow", 1)
    assert source_of(mounted)["server_outage"] is None


def test_a_refusal_is_no_outage(product, stack, origin):
    served = stack(Served(product))
    url = origin.add("a.txt", b"a")
    assert "--allow-origin" in product.fails(
        "ls", url, "--remote", served.remote, "--origin-fallback"
    )
    assert origin.requests == []


def test_a_server_that_goes_down_during_a_job(
    product, stack, config, repository, url, origin, tmp_path
):
    served = stack(Served(product, "--allow-origin", LOOPBACK))
    first, tools = repository.commit(TREE), origin.add("a.tgz", archive(tmp_path))
    config(f"""remote = "{served.remote}"
        origin_fallback = true
        no_prefetch = true
        sources = {{ app = "{url}", tools = "{tools}" }}""")
    mounted = product.mount()
    for name in ("app", "tools"):
        assert list(os.walk(mounted / name))
    before = os.stat(mounted / "app/a")
    served.process.send_signal(signal.SIGSTOP)

    repository.commit({b"a": File(b"2nd")})
    assert not model.differences(mounted / "app", TREE)
    assert not model.differences(mounted / "tools", ARCHIVED)
    assert "files come from the origin" in mounted.log()

    repository.git("update-ref", "refs/heads/main", first)
    product.run("refresh", mounted / "app")
    after = os.stat(mounted / "app/a")
    assert (after.st_ino, after.st_mtime_ns) == (before.st_ino, before.st_mtime_ns)

    second = repository.commit({b"a": File(b"3rd")})
    product.run("refresh", mounted / "app")
    assert ((mounted / "app/a").read_bytes(), source_of(mounted, "app")["revision"]) == (
        b"3rd",
        second,
    )
    served.process.send_signal(signal.SIGCONT)

    def is_used_again():
        repository.commit({b"a": File(os.urandom(8))})
        product.run("refresh", mounted / "app")
        return source_of(mounted, "app")["server_outage"] is None

    wait_until(is_used_again, "the server to be used again")


def test_the_origin_cannot_stand_in_with_other_bytes(product, stack, origin):
    served = stack(Served(product, "--allow-origin", LOOPBACK))
    url = origin.add("a.txt", b"1st")
    options = "--remote", served.remote, "--origin-fallback", "--no-prefetch", "--timeout", "3"
    mounted = product.mount(url, *options)
    origin.add("a.txt", b"2nd")
    served.kill()
    with pytest.raises(OSError, match="Input/output error"):
        (mounted / "a.txt").read_bytes()


@pytest.mark.parametrize("is_down_at_first", [True, False])
def test_a_clone(served, product, stack, repository, url, is_down_at_first):
    repository.commit(TREE)
    relay, path = stack(Relay(served.port)), product.home / "app"
    port = stack(RefusingPort()) if is_down_at_first else relay.port
    options = "--remote", f"grpc://{LOOPBACK}:{port}", "--origin-fallback", "--no-prefetch"
    said = product.run("clone", url, path, *options).stderr.decode()
    mounted = product.adopt(Mounted(product, path))
    relay.silence()
    assert not model.differences(path / "d", TREE[b"d"])
    assert "files come from the origin" in (said if is_down_at_first else mounted.log())
