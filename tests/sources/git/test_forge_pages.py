"""URLs copied from a browser's address bar, and web pages that come in place of a file."""

import os
import shutil

import pytest

from cas.errors import CasError, ungrouped
from cas.fetching.context import open_context
from cas.sources.git.forge_urls import forge_pages, split_place
from cas.sources.resolver import SourceResolver
from cas.sources.spec import SourceSpec
from tests.support import model
from tests.support.forge import HTML, PAGE, Forge
from tests.support.git import Repository, git
from tests.support.model import File
from tests.support.product import Mounted

ID = 40 * "a"
REFS = {
    *(f"refs/heads/{name}" for name in ("main", "fix/a b", "fix/docs", "both")),
    *(f"refs/tags/{name}" for name in ("v1", "both", "main/old")),
}


@pytest.mark.parametrize(
    ("url", "repository", "ref", "path"),
    [
        ("o/r/tree/main", "o/r", "main", ""),
        ("o/r/tree/main/docs/", "o/r", "main", "docs"),
        ("o/r/tree/fix/docs/docs", "o/r", "fix/docs", "docs"),
        ("o/r/tree/fix%2Fdocs/docs", "o/r", "fix/docs", "docs"),
        ("o/r/blob/fix/a%20b/%C3%A9%23.md?plain=1#L10-L12", "o/r", "fix/a b", "é#.md"),
        ("o/r/blob/main/tree/v1/x", "o/r", "main", "tree/v1/x"),
        ("o/r/blob/main/-/tree", "o/r/blob/main", "HEAD", ""),
        ("o/r/blame/v1/a", "o/r", "refs/tags/v1", "a"),
        ("o/r/tree/refs/heads/fix/docs/a", "o/r", "refs/heads/fix/docs", "a"),
        ("o/r/tree/HEAD/a", "o/r", "HEAD", "a"),
        (f"o/r/tree/{ID}/a", "o/r", ID, "a"),
        ("o/r/commit/abc1234#diff-1", "o/r", "abc1234", ""),
        ("o/r/commits/fix/docs/", "o/r", "fix/docs", ""),
        ("o/r/releases/tag/both", "o/r", "refs/tags/both", ""),
        ("o/r/pull/7", "o/r", "refs/pull/7/head", ""),
        ("o/r/pull/7/files?w=1#r1", "o/r", "refs/pull/7/head", ""),
        (f"o/r/pull/7/commits/{ID}", "o/r", ID, ""),
        ("o/r?tab=readme-ov-file#usage", "o/r", "HEAD", ""),
        ("tree/blob/tree/main", "tree/blob", "main", ""),
        ("a/b/tree/r/-/tree/both/x?ref_type=tags", "a/b/tree/r", "refs/tags/both", "x"),
        ("a/r/-/blob/main/old/x?ref_type=heads", "a/r", "main", "old/x"),
        ("a/r/-/blob/main/old/x", "a/r", "refs/tags/main/old", "x"),
        ("a/r/-/tags/v1", "a/r", "refs/tags/v1", ""),
        ("a/r/-/releases/main%2Fold", "a/r", "refs/tags/main/old", ""),
        (f"a/r/-/commit/{ID}/pipelines", "a/r", ID, ""),
        ("a/r/-/merge_requests/7/diffs", "a/r", "refs/merge-requests/7/head", ""),
        (f"a/r/-/merge_requests/7/diffs?commit_id={ID}", "a/r", ID, ""),
        ("git/o/r/src/branch/both/x", "git/o/r", "both", "x"),
        ("o/r/src/tag/both/x", "o/r", "refs/tags/both", "x"),
        (f"o/r/src/commit/{ID}/x", "o/r", ID, "x"),
        ("o/r/commits/branch/main", "o/r", "main", ""),
        ("o/r/pulls/7/commits", "o/r", "refs/pull/7/head", ""),
        ("r/tree/main", "r", "main", ""),
    ],
)
def test_what_a_url_says(url, repository, ref, path):
    page = forge_pages(f"https://example.com/{url}")[0]
    assert page.repository == f"https://example.com/{repository}"
    assert split_place(page, REFS) == (ref, path)


@pytest.mark.parametrize(
    "path",
    [
        "",
        "o/r",
        "o/r.git#main",
        "o/r/raw/main/a.csv",
        "o/r/pull/7.diff",
        "o/r/releases/download/v1/a.tgz",
        "o/r/-/archive/main/r.zip",
        "o/r/tree/main/%00",
        "o/r/tree/" + 9000 * "a",
    ],
)
def test_what_is_no_page(path):
    assert forge_pages(f"https://example.com/{path}") == []


DATA = {b"data.csv": File(b"a,b")}
MAIN = DATA | {b"index.html": File(b"<html>ours"), b"docs": {b"guide": File(b"main")}}
FIX = MAIN | {b"docs": {b"guide": File(b"fixed")}}


@pytest.fixture
def forge(stack, served):
    return stack(Forge(served))


@pytest.fixture
def app(served):
    repository = Repository(served / "org/app.git")
    repository.commit(MAIN)
    repository.git("update-ref", "refs/pull/7/head", repository.commit(FIX, branch="fix/docs"))
    return repository


@pytest.fixture
def page(forge, app):
    return f"{forge.url}/org/app"


def test_a_file_s_page_mounts_the_file(product, page):
    mounted = product.mount(f"{page}/blob/main/data.csv")
    assert model.differences(mounted.path, DATA) == []
    assert product.run("cat", f"{page}/blob/main/index.html?plain=1#L1").stdout == b"<html>ours"
    assert product.run("cat", f"{page}/blob/main/data.csv", "--offline").stdout == b"a,b"


def test_a_directory_s_page_follows_its_branch_and_can_be_locked(product, page, app):
    url, lock = f"{page}/tree/fix/docs/docs", ("--lock", product.home / "lock")
    mounted = product.mount(url, *lock)
    assert model.differences(mounted.path, FIX[b"docs"]) == []
    app.git("tag", "kept", app.commit({b"docs": {b"a": File(b"1")}}, branch="fix/docs"))
    product.run("refresh", mounted.path)
    assert os.listdir(mounted.path) == ["a"]
    mounted.unmount()

    app.git("branch", "-D", "fix/docs")
    shutil.rmtree(product.cache)
    assert os.listdir(product.mount(url, *lock, "--locked").path) == ["a"]


def test_pages_in_a_config(product, page):
    (product.home / "c.toml").write_text(f'[sources.pull]\nsource = "{page}/pull/7/files"\n')
    mounted = product.mount("--config", "c.toml")
    product.run("add", mounted.path, "docs", f"{page}/-/tree/main/docs?ref_type=heads")
    assert model.differences(mounted.path, {b"pull": FIX, b"docs": MAIN[b"docs"]}) == []


def test_a_page_is_cloned_at_its_branch_and_mounts_again_offline(product, page):
    url, path = f"{page}/src/branch/fix/docs/docs", product.home / "app"
    assert b"whole repository" in product.run("clone", url).stderr
    mounted = product.adopt(Mounted(product, path))
    assert git("-C", path, "branch", "--show-current") == b"fix/docs\n"
    assert git("-C", path, "remote", "get-url", "origin").decode() == f"{page}.git\n"
    mounted.unmount()
    product.run("clone", url, "--offline")
    assert os.listdir(product.adopt(Mounted(product, path)) / "docs") == ["guide"]


async def names_at(cache, url, **qualifiers):
    with ungrouped():
        async with open_context(cache, timeout=30) as context:
            spec = SourceSpec(url, qualifiers=qualifiers)
            revision = await SourceResolver(spec, context).resolve()
            return [name.decode() for name, _ in await revision.root.list()]


@pytest.mark.parametrize(
    "reply", [(404,), (401,), (200, PAGE, HTML), (302, b"", {"Location": "/users/sign_in"})]
)
async def test_however_the_forge_tells_git_that_a_page_is_no_repository(
    small_cache, forge, page, reply
):
    forge.no_repository = reply
    assert await names_at(small_cache, f"{page}/tree/main/docs") == ["guide"]
    assert await names_at(small_cache, f"{page}#readme", directory="docs") == ["guide"]


async def test_a_private_repository_s_pages_need_only_git_s_login(small_cache, forge, page):
    forge.authorization = "Basic bWU6c2VjcmV0"
    forge.files["/org/app/blob/main/data.csv"] = (404,)
    url = f"{page}/blob/main/data.csv"
    with pytest.raises(CasError, match="needs credentials"):
        await names_at(small_cache, url)
    assert await names_at(small_cache, url.replace("://", "://me:secret@")) == ["data.csv"]


async def test_what_is_really_at_a_url_comes_first(small_cache, forge, page, served):
    forge.files["/org/app/blob/main/other.csv"] = 200, b"real"
    Repository(served / "org/app/tree/main").commit({b"inner": File(b"")})
    assert await names_at(small_cache, f"{page}/blob/main/other.csv") == ["other.csv"]
    assert await names_at(small_cache, f"{page}/tree/main") == ["inner"]
    assert await names_at(small_cache, f"{forge.url}/site/a/blob/b/c.html") == ["c.html"]


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("app/tree/absent/docs", "no branch, tag or commit 'absent'"),
        ("app/blob/main/docs/a/b.html", "there is no 'docs/a/b.html' in 'main'"),
        ("app/issues/1", r"shows no files; the repository is .*/org/app\.git"),
        ("other/blob/main/data.csv", "is an HTML page"),
    ],
)
async def test_a_page_that_shows_nothing(small_cache, forge, app, path, cause):
    with pytest.raises(CasError, match=cause):
        await names_at(small_cache, f"{forge.url}/org/{path}")


def moved(path):
    return 302, b"", {"Location": path}


@pytest.mark.parametrize(
    ("name", "reply", "is_the_file"),
    [
        ("data.csv", moved("/login"), False),
        ("data.csv", moved("/welcome"), False),
        ("data.csv", (200, PAGE, HTML), False),
        ("data.csv", (200, PAGE), False),
        ("data.csv", (200, b'<meta http-equiv="refresh" content="0;/">', HTML), False),
        ("report.html", moved("/users/sign_in?next=report"), False),
        ("report.php", moved("/welcome"), False),
        ("report.html", moved("/report"), True),
        ("report.php", (200, PAGE, HTML), True),
        ("data.csv", (200, b"a,b", HTML), True),
        ("sample.txt", (200, PAGE, {"Content-Type": "text/plain"}), True),
    ],
)
async def test_a_page_in_place_of_a_file(small_cache, forge, name, reply, is_the_file):
    forge.files[f"/files/{name}"] = reply
    url = f"{forge.url}/files/{name}"
    if is_the_file:
        assert await names_at(small_cache, url) == [name]
        return
    assert await names_at(small_cache, url, resource_type="text/html") == [name]
    with pytest.raises(CasError, match="an HTML page"):
        await names_at(small_cache, url)


def test_a_login_page_is_not_mounted(product, forge):
    forge.files["/files/data.csv"] = moved("/login")
    assert "for logging in" in product.mount_fails(f"{forge.url}/files/data.csv")
