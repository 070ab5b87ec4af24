"""Traits of real servers, each put in front of `git http-backend`."""

import gzip
import json
import re
import subprocess
import time

import pytest

from cas.sources.git.packets import packet
from tests.sources.git.test_submodules_and_lfs import pointer
from tests.support import model
from tests.support.git import GitHttp
from tests.support.model import KIB, File, noise
from tests.support.packs import pack_of
from tests.support.product import Mounted, assert_unreadable

TREE = {b"%d" % n: {b"file": File(b"content %d" % n)} for n in range(4)}
LARGE = {b"large": {b"file": File(noise(300 * KIB))}}
RESULT = {"Content-Type": "application/x-git-upload-pack-result"}
ADVERTISEMENT = {"Content-Type": "application/x-git-upload-pack-advertisement"}


class Odd(GitHttp):
    """`trait` sees each request and its plain body, and may return another reply."""

    trait = staticmethod(lambda exchange, body: None)

    def _run_backend(self, exchange, url, body):
        plain = gzip.decompress(body) if exchange.headers["Content-Encoding"] else body
        if reply := self.trait(exchange, plain):
            return exchange.reply(*reply)
        return super()._run_backend(exchange, url, body)


@pytest.fixture
def host(stack, served):
    return stack(Odd(served))


def error(text, body=b"want"):
    return 200, packet(b"ERR " + text), RESULT if body else ADVERTISEMENT


def wants(body):
    return re.findall(rb"want ([0-9a-f]{40})", body)


def clone(product, url, *options):
    product.run("clone", url, "work", *options)
    return product.adopt(Mounted(product, product.home / "work"))


def read(mounted, number):
    assert (mounted / f"{number}/file").read_bytes() == b"content %d" % number


def add_pull_requests(repository, commit):
    names = sorted(f"refs/pull/{n}/head" for n in range(5000))
    (repository.path / "packed-refs").write_text("".join(f"{commit} {x}\n" for x in names))
    return (repository.path / "packed-refs").stat().st_size


@pytest.mark.parametrize("status", [429, 503])
def test_retry_after_holds_for_all_readers(product, host, repository, url, status):
    def trait(*_):
        times.append(time.monotonic())
        return len(times) == 1 and (status, b"", {"Retry-After": "2"})

    repository.commit(TREE)
    mounted, times = product.mount(url), []
    host.trait = trait
    with subprocess.Popen(["cat", mounted / "0/file"], stdout=subprocess.PIPE) as first:
        while not times:
            assert first.poll() is None
            mounted.status()
        mounted.status()  # The refusal has arrived by its end.
        read(mounted, 1)
        assert first.stdout.read() == b"content 0"
    assert times[1] - times[0] >= 2


@pytest.mark.parametrize("where", [b"", b"command=fetch"])
@pytest.mark.parametrize(
    "words", [b"GitLab is currently unable to handle this request due to load.", b"one moment"]
)
def test_a_busy_server_is_asked_again(product, host, repository, url, words, where):
    repository.commit(TREE | LARGE)
    refusals = [words] * 2
    host.trait = lambda _, body: where in body and refusals and error(refusals.pop(), body)
    read(product.mount(url), 0)
    assert not refusals
    assert host.bytes_sent < 100 * KIB


def test_a_server_that_only_refuses_is_a_mistake(product, host, url):
    host.trait = lambda _, body: error(b"this project is archived", body)
    assert "is archived" in product.fails("ls", url, "--timeout", 600, timeout=60)


@pytest.mark.parametrize("status", [502, 503, 504])
def test_an_outage_of_fetches_alone_is_no_reason_to_fetch_more(
    product, host, repository, url, status
):
    repository.commit(TREE | LARGE)
    faults = [(status,)] * 4
    host.trait = lambda _, body: wants(body) and faults and faults.pop()
    read(product.mount(url), 0)
    assert host.bytes_sent < 100 * KIB


def test_a_clone_lists_only_the_refs_that_it_needs(product, host, repository, url):
    add_pull_requests(repository, repository.commit(TREE))
    read(clone(product, url, "--wait"), 0)
    assert host.bytes_sent < 20 * KIB


def test_an_old_server_lists_its_refs_once_for_all_files(product, host, repository, url):
    size = add_pull_requests(repository, repository.commit(TREE | LARGE))
    repository.git("config", "uploadpack.allowAnySHA1InWant", "true")
    host.speaks_version_2 = False
    mounted = product.mount(url)
    for number in range(4):
        read(mounted, number)
    assert host.bytes_sent < 2.5 * size


@pytest.mark.parametrize(
    ("words", "reply", "is_lazy"),
    [
        ([b"filter", b"deepen"], (500,), False),
        ([b"filter"], error(b"no such thing"), False),
        ([b"deepen"], (400,), True),
        ([b"deepen"], (200, b"", RESULT), True),
    ],
)
def test_a_feature_that_is_offered_and_fails(product, host, repository, url, words, reply, is_lazy):
    repository.commit(TREE | LARGE)
    host.trait = lambda _, body: all(each in body for each in words) and reply
    read(product.mount(url), 0)
    assert (host.bytes_sent < 100 * KIB) == is_lazy


@pytest.mark.parametrize("features", [b"", b"=filter"])
def test_a_server_that_does_not_offer_a_depth(product, host, repository, url, features):
    lines = b"version 2\n", b"ls-refs\n", b"fetch%b\n" % features
    offer = 200, b"".join(map(packet, lines)) + b"0000", ADVERTISEMENT
    repository.commit(TREE)
    mounted = product.mount(url)  # The cache has a shallow clone from before.
    repository.commit(TREE | LARGE)
    host.trait = lambda _, body: not body and offer
    product.run("refresh", mounted.path)
    read(mounted, 0)
    assert (host.bytes_sent < 100 * KIB) == bool(features)
    read(clone(product, url, "--wait"), 1)


REFUSALS = {
    "by name": lambda wanted: error(b"want %b not valid" % wanted),
    "in git's words": lambda wanted: error(b"upload-pack: not our ref %b" % wanted),
    "without a name": lambda _: error(b"no"),
    "by a status": lambda _: (500,),
}


def serve_only_tips(host, repository, refusal):
    tips = repository.git("for-each-ref", "--format=%(objectname)").encode()
    host.trait = lambda _, body: next((refusal(x) for x in wants(body) if x not in tips), None)


@pytest.mark.parametrize("refusal", REFUSALS)
def test_a_blob_that_is_refused_comes_with_its_commit(product, host, repository, url, refusal):
    repository.commit(TREE)
    serve_only_tips(host, repository, REFUSALS[refusal])
    assert model.differences(product.mount(url).path, TREE) == []


@pytest.mark.parametrize("refusal", ["by name", "without a name"])
def test_a_commit_that_is_refused_comes_with_its_branch(product, host, repository, url, refusal):
    old = repository.commit(TREE | {b".gitignore": File(b"x")})
    repository.commit(LARGE)
    serve_only_tips(host, repository, REFUSALS[refusal])
    read(clone(product, url, "--ref", old), 0)


def test_a_server_that_stops_giving_out_blobs(product, host, repository, url):
    repository.commit(TREE)
    read(mounted := product.mount(url), 0)
    serve_only_tips(host, repository, REFUSALS["by name"])
    read(mounted, 1)


def test_a_server_that_fills_only_the_first_pack_of_a_connection(product, host, repository, url):
    def trait(exchange, body):
        if wants(body):
            connections.append(exchange)
        return connections.count(exchange) > 1 and (200, empty, RESULT)

    repository.commit(TREE | LARGE)
    mounted, connections = product.mount(url, "--no-prefetch"), []
    host.trait, empty = trait, packet(b"packfile\n") + packet(b"\1" + pack_of()) + b"0000"
    for number in range(4):
        read(mounted, number)
    assert len(connections) == 5
    assert host.bytes_sent < 100 * KIB


def test_a_lost_blob_that_is_read_first_brings_no_other(product, host, repository, url):
    repository.commit(TREE | LARGE)
    mounted, lost = product.mount(url), repository.git("rev-parse", "HEAD:0/file")
    (repository.path / "objects" / lost[:2] / lost[2:]).unlink()
    assert_unreadable(mounted / "0/file")
    assert host.bytes_sent < 100 * KIB


@pytest.mark.parametrize("version", [0, 2])
def test_filters_are_turned_off_between_two_commits(product, host, repository, url, version):
    text, host.speaks_version_2 = noise(50 * KIB), version == 2
    repository.git("config", "uploadpack.allowAnySHA1InWant", "true")
    repository.commit(TREE | {b"changed": File(text)})
    mounted = product.mount(url)
    repository.git("config", "--remove-section", "uploadpack")
    repository.commit(tree := TREE | {b"changed": File(text[:-1])})  # It is sent as a delta.
    product.run("refresh", mounted.path)
    assert model.differences(mounted.path, tree) == []


@pytest.mark.parametrize("reply", [(200, b"0000", RESULT), (415,)])
def test_a_server_that_takes_no_compressed_request(product, host, repository, url, reply):
    tree = {b"d%d" % n: {b".gitignore": File(b"%d" % n)} for n in range(40)}
    repository.commit(tree | LARGE)
    host.trait = lambda exchange, _: exchange.headers["Content-Encoding"] and reply
    assert (clone(product, url, "--wait") / "d39/.gitignore").read_text() == "39"
    assert len(host.requests) < 20
    assert host.bytes_sent < 100 * KIB


@pytest.mark.parametrize("is_setting", [False, True])
def test_a_login_from_an_askpass_program(product, host, repository, url, is_setting):
    repository.commit(TREE)
    host.authorization = "Basic bWU6cHc="
    (asks := product.home / "asks").write_text(
        '#!/bin/sh\ncase "$1" in User*) echo me;; *) echo pw;; esac\n'
    )
    asks.chmod(0o755)
    (product.home / ".gitconfig").write_text(f"[core]\naskPass = {asks}\n" * is_setting)
    read(product.mount(url, env={} if is_setting else {"GIT_ASKPASS": str(asks)}), 0)


def test_the_reason_follows_a_long_banner(product):
    reason = "me@host: Permission denied (publickey)."
    ssh = f"seq -f 'Rule %g of this host' 2000 >&2; echo '{reason}' >&2; exit 255; :"
    assert reason in product.fails("ls", "absent.test:a", env={"GIT_SSH_COMMAND": ssh})


def test_an_lfs_server_s_message_is_shown(product, stack, served, repository):
    message = "This repository exceeded its LFS budget. The account responsible should raise it."

    class Spent(GitHttp):
        def answer(self, exchange):
            if "/lfs/" not in exchange.path:
                return super().answer(exchange)
            exchange.body()
            return exchange.reply(403, json.dumps({"message": message}).encode())

    repository.commit({b".gitattributes": File(b"a filter=lfs"), b"a": pointer(b"content")})
    assert message in product.fails("cat", f"{stack(Spent(served)).url}/repo.git", "a")
