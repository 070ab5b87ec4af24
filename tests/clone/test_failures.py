"""What is left of a clone when its server is down, slow, moved or rewritten."""

import re
import subprocess
from base64 import b64encode

import pytest

from tests.clone.conftest import files
from tests.support import model
from tests.support.git import ENVIRONMENT, GitHttp, newest_git
from tests.support.product import assert_unreadable


def test_a_file_that_the_server_has_lost_can_be_replaced_and_removed(clone, repository, url):
    names = "abcde"
    repository.commit(files(**{name: f"old {name}" for name in names}) | {b"l": model.Link(b"a")})
    work = clone(url, "--wait")
    repository.git("update-ref", "-d", "refs/heads/main")
    repository.commit(files(a="new a", b="new b") | {b"l": model.Link(b"b")})
    repository.git("gc", "--prune=now", "--quiet")
    assert_unreadable(work / "a")
    assert work.run("cp a ../copy").returncode == work.run("echo more >>a").returncode == 1
    work.sh("rm c; echo mine >d; echo mine >new; mv new e")
    assert work.sh("cat d e") == "mine\nmine\n"
    assert work.sh("git fetch -q; git reset -q --hard origin/main; ls; cat a l") == (
        "a\nb\nl\nnew anew b"
    )
    assert work.changes() == []


@pytest.mark.parametrize("outage", ["is_stalled", "is_down"])
def test_one_outage_is_waited_out_once(clone, repository, url, host, outage):
    repository.commit(files(**{f"f{number}": str(number) for number in range(12)}))
    work = clone(url, "--wait", "--timeout=2")
    setattr(host, outage, True)
    assert work.run("ls -l").stderr.count(b"Input/output error") == 12
    waits = list(map(float, re.findall(r"gave up after (\S+) s", work.log())))
    assert len(waits) == 12
    assert sum(waits) < 10


@pytest.mark.parametrize("is_refused", [False, True])
def test_a_short_history_never_passes_for_the_whole(clone, repository, url, host, is_refused):
    for number in range(3):
        repository.commit(files(a=str(number)))
    setattr(host, "refused" if is_refused else "held", b"deepen 2147483647")
    work, count = clone(url), "git rev-list --count HEAD"
    options = {"cwd": work.path, "shell": True, "env": ENVIRONMENT, "stdout": subprocess.PIPE}
    with subprocess.Popen(f"{count} 2>../said", **options) as into_file:
        done = work.run(count)
        assert (done.stdout, done.stderr.count(b"history has not arrived")) == (b"1\n", 1)
        assert (
            work.run("git status; git switch -q -c new; git commit -q --allow-empty -m x").stderr
            == b""
        )
        host.goes_on.set()
        assert into_file.stdout.read() == (b"1\n" if is_refused else b"4\n")
    assert ("history has not arrived" in (work / "../said").read_text()) == is_refused


@pytest.mark.parametrize("version", ["usual", "newest"])
def test_a_checkout_that_cannot_fetch_changes_nothing(
    clone, product, repository, url, host, version
):
    if version == "newest":
        product.environment["PATH"] = f"{newest_git().parent}:{product.environment['PATH']}"
    repository.git("branch", "old", repository.commit(files(a="old", z="old")))
    added = {b"d": {b"e": files(f="f"), b"x": model.File(b"x", True)}, b"l": model.Link(b"a")}
    repository.commit(files(a="new", b="b", z="new") | added)
    work = clone(url, "--wait")
    product.run("pin", work.path)
    work.sh("mkdir m; echo mine >m/mine; ln -s b own; git add .; git commit -qm Mine")
    state = "git status -sb; find . -name .git -prune -o -printf '%p %y %m\n' | sort"
    before = work.sh(state)
    host.is_down = True
    for command in (
        "switch old",
        "switch old",
        "reset --hard origin/old",
        "restore -s origin/old .",
    ):
        assert work.run(f"git {command}").returncode
        assert work.sh(state) == before
    work.unmount()
    work = clone(url)
    assert work.sh(f"{state}; cat b d/e/f d/x l m/mine own") == before + "bfxnewmine\nb"
    host.is_down = False
    assert work.sh("git restore -s origin/old .; ls; cat a") == "a\nz\nold"


def test_the_daemon_goes_by_the_settings_of_the_clone(clone, repository, url, host, served):
    repository.commit(files(a="a", b="b", c="c", d="d", e="e"))
    work = clone(url, "--wait", "--no-prefetch")
    assert (work / "a").read_text() == "a"
    repository.path.rename(served / "renamed.git")
    work.sh(f"git remote set-url origin {host.url}/renamed.git; git pull")
    assert (work / "b").read_text() == "b"
    host.authorization = "Bearer new"
    work.sh("git config http.extraHeader 'Authorization: Bearer new'")
    work.sh("git remote rename origin upstream; git remote add origin /absent")
    assert (work / "c").read_text() == "c"
    work.unmount()
    assert (clone(url, "--no-prefetch") / "d").read_text() == "d"


def test_a_password_does_not_follow_the_clone_to_another_site(
    clone, repository, host, served, stack
):
    repository.commit(files(a="a"))
    host.authorization = "Basic " + b64encode(b"me:secret").decode()
    work = clone(host.url.replace("://", "://me:secret@") + "/repo.git", "--wait")
    (other := stack(GitHttp(served))).authorization = host.authorization
    work.sh(f"git remote set-url origin {other.url}/repo.git")
    assert_unreadable(work / "a")
    assert other.requests
    work.sh(f"git remote set-url origin {host.url}/repo.git/")
    assert (work / "a").read_text() == "a"
