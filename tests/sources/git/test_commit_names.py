"""Names of commits, against `git rev-parse` in a real clone."""

import subprocess

import pytest

from cas.errors import InputError
from cas.sources.git.commit_name import CommitName
from tests.support.git import ENVIRONMENT, git
from tests.support.model import noise


def commit(repository, message, *parents):
    """Its one file has its message."""
    blob = repository.git("hash-object", "-w", "--stdin", given=message.encode())
    tree = repository.git("mktree", given=f"100644 blob {blob}\tmessage\n".encode())
    return repository.git("commit-tree", "-m", message, tree, *(f"-p{each}" for each in parents))


@pytest.fixture
def ids(repository):
    made = {"root": commit(repository, "root")}
    for message, *parents in (
        ("fix: a bug", "root"),
        ("left", "fix: a bug"),
        ("right", "root"),
        ("merge", "left", "right"),
        ("tip", "merge"),
        ("aside", "right"),
        ("draft", "left"),
        ("review", "draft"),
    ):
        made[message] = commit(repository, message, *map(made.get, parents))
    for ref, message in ("heads/main", "tip"), ("heads/side", "aside"), ("pull/1/head", "review"):
        repository.git("update-ref", f"refs/{ref}", made[message])
    repository.git("tag", "--annotate", "--message", "One", "v1", made["left"])
    return made


def message_at(product, source, name):
    done = product.run("cat", source, "message", f"--ref={name}", check=False)
    assert done.returncode == 0 or b"has no branch, tag or commit" in done.stderr, done.stderr
    return done.stdout


def message_in(clone, name):
    command = ["git", "-C", clone, "rev-parse", "--verify", "--quiet", name]
    found = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True).stdout.strip()
    return git("-C", clone, "show", f"{found}:message") if found else b""


def test_a_local_bare_repository_with_the_defaults_of_git_3(product, repository, ids):
    (product.home / ".gitconfig").write_text("[safe]\nbareRepository = explicit\n")
    for name in ("main~1", ids["merge"][:7]):
        assert message_at(product, repository.path, name) == b"merge"
    command = "--exec", "git", "-C", "work", "log", "-1", "--format=%s"
    assert product.run("clone", repository.path, "work", "--ref=@~", *command).stdout == b"merge\n"


@pytest.mark.parametrize("server", ["partial", "whole", "version 0", "local"])
def test_names_mean_what_they_do_in_a_clone(product, host, url, repository, ids, tmp_path, server):
    git("clone", repository.path, clone := tmp_path / "clone")
    git("-C", clone, "fetch", "origin", "refs/pull/*:refs/pull/*")
    repository.git("config", "uploadpack.allowFilter", server != "whole")
    host.speaks_version_2 = server != "version 0"
    names = ["refs/pull/1/head~1", "@~1^2", "v1^{commit}", ":/^fix: a", f"{ids['merge']}^2"]
    names += [ids["draft"][:7], "origin/side^", "main~2^2"]
    if server == "partial":
        names += ["@", "@{u}", "main@{PUSH}~", "heads/main^^", "tags/v1", "pull/1/head", "origin"]
        names += [
            "refs/remotes/origin/HEAD",
            "v1^{}",
            "v1^{tag}",
            "main^{tag}",
            "v1^0~",
            ":/nowhere",
        ]
        names += ["main^{/a bug}~1", f"{ids['left'][:6].upper()}~", f"{ids['tip']}^{{object}}"]
        names += [repository.git("describe", "main"), repository.git("rev-parse", "--short", "v1")]
    source = clone if server == "local" else url
    found = {name: message_at(product, source, name) for name in names}
    assert found == {name: message_in(clone, name) for name in names}


def test_steps_start_from_a_branch_before_a_tag(product, url, repository, ids):
    repository.git("branch", "v1", ids["aside"])
    assert {message_at(product, each, "v1~1") for each in (url, repository.path)} == {b"right"}


def test_a_local_repository_has_its_reflog(product, repository, ids):
    git("clone", repository.path, work := product.home / "work")
    git("-C", work, "reset", "--hard", "v1")
    assert [message_at(product, work, name) for name in ("@{1}", "@{u}~")] == [b"tip", b"merge"]


def test_history_is_fetched_only_as_far_as_needed_and_once(product, host, url, repository, ids):
    def cost(name, expected):
        before = host.bytes_sent
        assert message_at(product, url, name) == expected
        return host.bytes_sent - before

    chain = [commit(repository, noise(30_000).hex(), ids["tip"])]
    for message in ("one", "two", "three"):
        chain.append(commit(repository, message, chain[-1]))
    repository.git("update-ref", "HEAD", chain[-1])
    assert cost("main~1", b"two") < 10_000
    for name in (chain[-1][:8], "main^{/^three}"):
        assert cost(name, b"three") > 30_000
        assert cost(name, b"three") < 3_000
    repository.git("update-ref", "HEAD", commit(repository, "four", chain[-1]))
    cost("main~1", b"three")
    repository.git("branch", chain[-1][:8], ids["root"])
    cost(chain[-1][:8], b"root")


def test_an_ambiguous_short_id(product, url, repository):
    stream = "commit refs/heads/main\ncommitter a <a> 0 +0000\ndata 0\n" * 1000
    repository.git("fast-import", "--quiet", given=stream.encode())
    starts = [each[:4] for each in repository.git("rev-list", "main").split()]
    twice = next(each for each in starts if starts.count(each) > 1)
    assert "several commits start with" in product.fails("ls", url, "--ref", twice)


@pytest.mark.parametrize(
    "text",
    [
        *(
            "",
            "~1",
            "^main",
            "a..b",
            "a...b",
            "a^@",
            "a^!",
            "a^-1",
            "a:b",
            ":0:a",
            ":/",
            "a^{tree}",
        ),
        *("a^{blob}", "a^{", "a@{", "-a", "a b", "a\nb", ":/a\nb", "a" + "^{/}" * 200 + "!"),
    ],
)
def test_what_names_no_commit(text):
    with pytest.raises(InputError, match="is not the name of a branch, tag or commit"):
        CommitName.parse(text)
