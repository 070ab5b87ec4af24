import hashlib
import os

from tests.support import model
from tests.support.git import Repository, git
from tests.support.model import MIB, File, noise
from tests.support.product import assert_unreadable


def gitmodules(**urls):
    sections = (f'[submodule "{p}.name"]\npath = {p}\nurl = {url}\n' for p, url in urls.items())
    return {b".gitmodules": File("".join(sections).encode())}


def test_submodules_open_on_entry_at_their_pinned_commit(product, host, served, repository, url):
    leaf, library = Repository(served / "leaf.git"), Repository(served / "group/library.git")
    inner = gitmodules(leaf=f"{host.url}/leaf.git") | {b"code": File(b"pinned")}
    pinned = library.commit(inner, {"leaf": leaf.commit({b"deep": File(b"down")})})
    library.commit({b"code": File(b"newer")})
    outer = gitmodules(library="../group/library.git", local=leaf.path) | model.source_tree(2, 20)
    repository.commit(
        outer, {"library": pinned, "local": leaf.git("rev-parse", "HEAD"), "unnamed": pinned}
    )

    mounted = product.mount(url)
    os.listdir(mounted.path)
    assert model.differences(mounted / "part0", outer[b"part0"]) == []
    assert not [path for path, _ in host.requests if not path.startswith("/repo.git")]
    assert model.differences(mounted / "library", inner | {b"leaf": {b"deep": File(b"down")}}) == []
    assert os.listdir(mounted / "unnamed") == []
    assert_unreadable(mounted / "local")
    assert "transport 'file' not allowed" in mounted.log()


def test_submodules_are_left_as_a_recursive_clone_leaves_them(
    product, host, served, repository, url
):
    pinned = Repository(served / "library.git").commit({b"code": File(b"pinned")})
    lines = {
        "skipped": "update = none",
        "rebased": "update = rebase\nbranch = absent\nshallow = true",
        "wanted": "update = none",
        "unwanted": "",
        "inactive": "",
        "moved": "url = ../absent.git",
        "twice": 'url = ../absent.git\n[submodule "later"]\npath = twice\nurl = ../library.git/',
    }
    text = "".join(
        f'[submodule "{name}"]\nPath = {name}\nURL = ../library.git\n{more}\n'
        for name, more in lines.items()
    )
    saved = text.replace("\n", "\r\n").encode("utf-8-sig")
    repository.commit({b".gitmodules": File(saved)}, dict.fromkeys(lines, pinned))
    (settings := product.home / ".gitconfig").write_text(
        '[submodule "wanted"]\nupdate = checkout\n[submodule "unwanted"]\nupdate = none\n'
        f'[submodule "inactive"]\nactive = no\n[submodule "moved"]\nurl = {host.url}/library.git\n'
    )
    clone = product.home / "clone"
    git("-c", f"include.path={settings}", "clone", "--recurse-submodules", url, clone)

    mounted = product.mount(url)
    shown = {name for name in lines if os.listdir(mounted / name)}
    assert shown == {name for name in lines if os.listdir(clone / name)}
    assert shown == {"rebased", "wanted", "moved", "twice"}


def pointer(data):
    text = "version https://git-lfs.github.com/spec/v1\noid sha256:{}\nsize {}\n"
    return File(text.format(hashlib.sha256(data).hexdigest(), len(data)).encode())


def test_the_sizes_of_large_lfs_files_take_few_requests(product, host, repository, url):
    text = "version https://git-lfs.github.com/spec/v1\noid sha256:{:064x}\nsize 900000000\n"
    videos = {b"%03d.mp4" % n: File(text.format(n).encode()) for n in range(300)}
    repository.commit(videos | {b".gitattributes": File(b"*.mp4 filter=lfs\n")})
    mounted = product.mount(url)
    assert {os.stat(mounted / name.decode()).st_size for name in videos} == {900_000_000}
    assert len(host.requests) < 60
    assert not [path for path, _ in host.requests if "lfs" in path]


def test_lfs_files_are_their_content_and_are_fetched_on_read(product, host, repository, url):
    contents = {b"small.bin": noise(100), b"large.bin": noise(3 * MIB), b"lost.bin": b"lost"}
    host.lfs_objects = {hashlib.sha256(d).hexdigest(): d for d in list(contents.values())[:2]}
    fixtures = {b".gitattributes": File(b"*.bin -filter\n"), b"sample.bin": pointer(b"sample")}
    repository.commit(
        {
            b".gitattributes": File(b"*.bin filter=lfs -text\r\n"),
            b"data": {name: pointer(data) for name, data in contents.items()},
            b"fixtures": fixtures,
        }
    )
    host.authorization = "Basic bWU6cHc="
    helper = "!echo username=me; echo password=pw; :"
    git("config", "--file", product.home / ".gitconfig", "credential.helper", helper)

    mounted = product.mount(url)
    assert os.stat(mounted / "data/large.bin").st_size == 3 * MIB
    assert not [path for path, _ in host.requests if "lfs" in path]
    for name in (b"small.bin", b"large.bin"):
        assert (mounted / (b"data/" + name)).read_bytes() == contents[name]
    assert model.differences(mounted / "fixtures", fixtures) == []
    assert_unreadable(mounted / "data/lost.bin")
    assert "no such object" in mounted.log()


def test_a_checkout_that_real_git_lfs_made(product):
    work = model.write({b"model.bin": File(noise(2 * MIB))}, product.home / "work")
    for step in ("init", "lfs install --local", "lfs track *.bin", "add .", "commit -m One"):
        git(*step.split(), cwd=work)
    assert len(git("show", "HEAD:model.bin", cwd=work)) < 200
    assert product.run("cat", work, "model.bin").stdout == noise(2 * MIB)


def test_a_checkout_uses_its_own_clones_of_submodules(product, host, served, repository, url):
    pinned = Repository(served / "library.git").commit({b"code": File(b"pinned")})
    repository.commit(gitmodules(library="../library.git"), {"library": pinned})
    git("clone", url, product.home / "plain")
    git("clone", "--recurse-submodules", url, product.home / "whole")
    assert product.run("cat", "plain", "library/code").stdout == b"pinned"
    product.run("cache", "prune")
    host.is_stalled = True
    assert product.run("cat", "whole", "library/code").stdout == b"pinned"


def test_lfs_follows_rewritten_urls_and_extra_headers(product, host, repository):
    host.lfs_objects = {hashlib.sha256(b"content").hexdigest(): b"content"}
    repository.commit({b".gitattributes": File(b"a filter=lfs\n"), b"a": pointer(b"content")})
    host.authorization = "Bearer token"
    (product.home / ".gitconfig").write_text(
        f'[url "{host.url}/"]\ninsteadOf = short:\n'
        f'[http "{host.url}"]\nextraHeader = Authorization: Bearer token\n'
    )
    assert product.run("cat", "short:repo.git", "a").stdout == b"content"
