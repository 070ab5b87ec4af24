"""Naming a repository and a commit in it."""

import os
import subprocess

import pytest

from tests.support import model
from tests.support.environment import LOOPBACK, RefusingPort
from tests.support.file_server import FileServer
from tests.support.git import COMMIT_TIME, Repository, git
from tests.support.model import File


def version(name):
    return {b"version": File(name.encode()), b"sub": {b"inner": File(name.upper().encode())}}


@pytest.fixture
def commits(repository):
    made = {name: repository.commit(version(name)) for name in ("old", "tagged", "main")}
    repository.git("tag", "--annotate", "--message", "One", "v1.0", made["tagged"])
    return made | {"side": repository.commit(version("side"), branch="feature/side")}


@pytest.mark.parametrize("protocol", [0, 2])
def test_every_way_to_name_a_commit(product, host, url, commits, protocol):
    host.speaks_version_2 = protocol == 2
    for expected, *options in (
        ("main",),
        ("side", "--ref", "feature/side"),
        ("tagged", "--ref", "v1.0"),
        ("old", "--ref", commits["old"].upper()),
        ("tagged", "--ref", commits["tagged"][:8]),
        ("old", "-q", "vcs.commit=main~2"),
        ("side", "-q", "scm.branch=feature/side"),
        ("tagged", "-q", "git.ref=refs/tags/v1.0"),
        ("old", "-q", "vcs.branch=main", "-q", f"vcs.commit={commits['old']}"),
    ):
        assert product.run("cat", url, "version", *options).stdout.decode() == expected, options


def test_a_directory_of_a_commit_with_its_time(product, url, commits):
    mounted = product.mount(url, "-q", "directory=sub", "-q", "resource_type=application/x-git")
    assert model.differences(mounted.path, version("main")[b"sub"]) == []
    assert {os.stat(mounted / name).st_mtime for name in (".", "inner")} == {COMMIT_TIME}


def test_local_repositories(product, repository, commits):
    work = product.home / "a checkout"
    git("clone", "--depth=1", repository.path.as_uri(), work)
    (work / "version").write_text("edited")
    for source in (repository.path, work, work / ".git", f"git+{work.as_uri()}", "a checkout"):
        assert product.run("cat", source, "version", "--offline").stdout == b"main"
    as_it_is = product.run("cat", work, "version", "-q", "resource_type=inode/directory")
    assert as_it_is.stdout == b"edited"


@pytest.mark.parametrize("form", ["me@somehost:{path}", "ssh://somehost:2222{path}"])
def test_ssh_addresses_go_through_the_users_ssh(product, repository, commits, form):
    ssh = product.home / "ssh"
    ssh.write_text('#!/bin/sh\nfor last; do :; done\ntest "$1" = -G || exec sh -c "$last"\n')
    ssh.chmod(0o755)
    source = form.format(path=repository.path)
    assert product.run("cat", source, "version", env={"GIT_SSH": str(ssh)}).stdout == b"main"


def test_a_repository_of_static_files(product, repository, commits, stack):
    repository.git("update-server-info")
    server = stack(FileServer())
    for path in repository.path.rglob("*"):
        if path.is_file():
            server.add(f"repo.git/{path.relative_to(repository.path)}", path.read_bytes())
    url = f"{server.url}/repo.git"
    for name, expected in ("HEAD", b"main"), ("v1.0~", b"old"), (commits["side"][:7], b"side"):
        assert product.run("cat", url, "version", "--ref", name).stdout == expected


def test_a_name_with_a_dot_may_still_be_a_repository(product, host, served):
    Repository(served / "next.js.git").commit(version("dotted"))
    assert product.run("cat", f"{host.url}/next.js", "version").stdout == b"dotted"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--ref", "absent"), "has no branch, tag or commit 'absent'"),
        (("--ref", "abcdef1"), "has no branch, tag or commit 'abcdef1'"),
        (("--ref", "1" * 40), "has no branch, tag or commit"),
        (("--ref=--upload-pack=touch ran",), "is not the name of a branch"),
        (("--ref", "main:refs/heads/x"), "is not the name of a branch"),
        (("--ref", "main~9"), "has no branch, tag or commit 'main~9'"),
        (("--ref", "main@{yesterday}"), "needs a reflog"),
        (("--ref", "v1.0..main"), "but of a range"),
        (("-q", "directory=version"), "has no directory 'version'"),
        (("-q", "vcs.tag=v1.0"), "the qualifier 'vcs.tag' is unknown"),
        (("-q", "vcs.branch=a", "-q", "scm.branch=b"), "disagree"),
    ],
)
def test_a_wrong_ref_or_qualifier(product, url, commits, options, cause):
    assert cause in product.mount_fails(url, *options)


def test_a_wrong_address(product, host, url, stack):
    assert "is empty or has no default branch" in product.mount_fails(url)
    assert "has no branch" in product.mount_fails(url, "--ref", "abcdef1")
    assert "not found" in product.mount_fails(f"{host.url}/absent.git")
    down = f"git://{LOOPBACK}:{stack(RefusingPort())}/repo.git"
    assert "Connection refused" in product.mount_fails(down, "--timeout", 1)
    assert "does not appear to be" in product.mount_fails("git+--upload-pack=touch ran")
    assert "is not the address" in product.mount_fails("ssh://-oProxyCommand=touch${IFS}ran/x")
    assert "not allowed" in product.mount_fails("git+ext::touch ran")
    assert not (product.home / "ran").exists()


@pytest.mark.parametrize("name", [b"..", b".GIT", b"a/b"])
def test_a_tree_with_a_dangerous_name_is_refused(product, repository, url, name):
    blob = bytes.fromhex(repository.git("hash-object", "-w", "--stdin", given=b"x"))
    literally = ("hash-object", "-w", "--stdin", "--literally", "-t", "tree")
    tree = repository.git(*literally, given=b"100644 %b\0%b" % (name, blob))
    repository.git("update-ref", "HEAD", repository.git("commit-tree", "-m", "Bad", tree))
    assert "is malformed" in product.mount_fails(url)


def test_credentials_come_from_a_helper_or_the_url_and_never_a_prompt(product, host, url, commits):
    host.authorization = "Basic bWU6czNjcmV0L3B3"  # me:s3cret/pw
    asks = product.home / "asks"
    asks.write_text("#!/bin/sh\ntouch ~/asked\n")
    asks.chmod(0o755)
    said = product.mount_fails(url, env={"SSH_ASKPASS": str(asks)})
    assert "needs credentials" in said
    assert not (product.home / "asked").exists()

    mounted = product.mount(url.replace("://", "://me:s3cret%2Fpw@"))
    assert (mounted / "version").read_text() == "main"
    mounted.unmount()
    assert subprocess.run(["grep", "-rq", "s3cret", product.home]).returncode == 1

    helper = "!echo username=me; echo password=s3cret/pw; :"
    git("config", "--file", product.home / ".gitconfig", "credential.helper", helper)
    assert product.run("cat", url, "version", "--ref", "v1.0").stdout == b"tagged"


def test_a_branch_wins_over_a_tag_of_its_name(product, repository, url, commits):
    repository.git("branch", "v1.0", commits["old"])
    assert product.run("cat", url, "version", "--ref", "v1.0").stdout == b"old"


def test_a_user_without_a_password_leaves_it_to_the_helpers(product, host, url, commits):
    host.authorization = "Basic bWU6cHc="  # me:pw
    git(
        "config", "--file", product.home / ".gitconfig", "credential.helper", "!echo password=pw; :"
    )
    assert product.run("cat", url.replace("://", "://me@"), "version").stdout == b"main"
    host.authorization = "Basic dG9rZW46"  # token:
    (product.home / ".gitconfig").unlink()
    assert product.run("cat", url.replace("://", "://token@"), "version").stdout == b"main"


def test_the_history_of_a_shallow_checkout(product, repository, commits):
    git("clone", "--depth=2", repository.path.as_uri(), product.home / "work")
    assert product.run("cat", "work", "version", "--ref", "HEAD~1").stdout == b"tagged"
