import json
import os
import signal
from base64 import b64encode
from hashlib import sha256

import pytest

from tests.clone.conftest import WorkTree, files
from tests.support.environment import is_running, wait_until
from tests.support.git import Repository, git


@pytest.fixture
def commits(repository):
    ids = []
    for number in range(3):
        ids.append(repository.commit(files(a=f"{number}\n")))
        repository.git("tag", f"v{number}")
    repository.commit(files(a="side\n"), branch="side")
    return ids


_SUMMARY = "git status -sb; git for-each-ref; git log --format=%H; git config remote.origin.fetch"


@pytest.mark.parametrize("depth", [[], ["--depth=1"], ["--depth=2"]])
@pytest.mark.parametrize("ref", [None, "side", "v1"])
def test_refs_are_as_git_clone_leaves_them(clone, commits, url, tmp_path, ref, depth):
    work = clone(url, "--wait", *depth, *(["--ref", ref] if ref else []))
    git("clone", *depth, *(["--branch", ref] if ref else []), url, tmp_path / "real")
    assert work.sh(_SUMMARY) == work.sh(f"cd {tmp_path}/real; {_SUMMARY}")


def test_a_commit_is_detached(clone, commits, url):
    work = clone(url, "--ref", "main~1", "--wait")
    assert work.sh("git rev-parse HEAD; git branch --show-current; cat a") == f"{commits[1]}\n1\n"


@pytest.mark.parametrize("kind", ["sha256", "unfiltered", "version 0", "path"])
def test_other_repositories(clone, served, host, kind):
    hash_name = "sha256" if kind == "sha256" else "sha1"
    other = Repository(served / "other.git", hash_name=hash_name, partial=kind != "unfiltered")
    host.speaks_version_2 = kind != "version 0"
    other.commit(files(a="1\n", b="b\n"))
    other.commit(files(a="2\n", b="b\n", **{".gitattributes": "b eol=crlf\n"}))
    work = clone(other.path if kind == "path" else f"{host.url}/other.git", "--wait")
    assert work.changes() == []
    script = "echo 3 >a; git commit -qam Third; git show HEAD~2:a HEAD~:a; cat b"
    assert work.sh(script) == "1\n2\nb\r\n"


def test_the_mount_point_is_named_after_the_repository(product, commits, url):
    done = product.run("clone", url, "--exec", "cat", "repo/a")
    assert done.stdout == b"2\n"
    [folder] = (product.home / ".local/share/fsmount/clones").iterdir()
    assert git("--git-dir", folder / "clone/git", "rev-parse", "HEAD").decode() == f"{commits[2]}\n"


def test_odd_paths(clone, commits, url):
    work = clone(url, "--writable", 'it\'s "$a" \\ ' + "x" * 120, at="a 'b' \"c\" \\ $d;")
    assert work.sh("echo 3 >a; git diff --numstat") == "1\t1\ta\n"


def test_nothing_of_the_users_is_covered_or_replaced(product, clone, commits, url, host):
    (product.home / "mine").mkdir()
    (product.home / "mine/file").write_text("mine")
    assert "not empty" in product.fails("clone", url, "mine")
    assert "other things" in product.fails("clone", url, "new", "--writable", "mine")
    assert "cache" in product.fails("clone", url, "new", "--writable", product.cache / "edits")
    assert "no branch" in product.fails("clone", url, "new", "--ref", "absent")
    assert os.listdir(product.home / "mine") == ["file"]
    assert not (product.home / "new").exists()

    edited = product.mount(url, "--writable", "edits")
    (edited / "a").write_text("edit")
    edited.unmount()
    assert "holds edits" in product.fails("clone", url, "new", "--writable", "edits")

    work = clone(url, "--writable", "kept")
    work.sh("echo mine >a; git commit -qam Mine")
    assert "already mounted" in product.fails("clone", url, "work", "--writable", "kept")
    work.unmount()
    again = "new", "--writable", "kept"
    assert "holds a clone of" in product.fails("clone", f"{host.url}/other.git", *again)
    assert "git switch" in product.fails("clone", url, *again, "--ref", "side")
    assert "fsmount clone" in product.mount_fails(url, "--writable", "kept")
    moved = clone(url, "--writable", "kept", at="elsewhere")
    assert (moved.changes(), moved.sh("git log -1 --format=%s")) == ([], "Mine\n")


def test_a_newer_format_is_refused(product, clone, commits, url):
    clone(url, "--writable", "kept").unmount()
    path = product.home / "kept/clone/state.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 3}))
    assert "newer fsmount" in product.fails("clone", url, "work", "--writable", "kept")


@pytest.mark.parametrize(
    "options", [["--depth=0"], ["--overlay=kernel"], ["--locked"], ["-q", "directory=a"]]
)
def test_options_that_do_not_apply(product, url, options):
    assert product.run("clone", url, *options, check=False).returncode == 2


def test_refresh_and_pin_keep_to_the_cloned_commit(product, clone, commits, repository, url):
    work = clone(url, "--wait")
    repository.commit(files(a="later\n"))
    assert b"moves with 'git pull'" in product.run("refresh", work.path).stdout
    assert f"cloned   at {commits[-1]}" in product.run("status", work.path).stdout.decode()
    product.run("pin", work.path)
    assert (work.changes(), work.sh("cat a")) == ([], "2\n")
    assert work.sh("git pull -q; cat a") == "later\n"


def test_a_login_in_the_url_serves_git_too(product, clone, commits, host, url):
    host.authorization = "Basic " + b64encode(b"me:s3cret/").decode()
    work = clone(url.replace("://", "://me:s3cret%2F@"), "--wait")
    assert work.sh("git show v0:a") == "0\n"
    assert "s3cret" not in work.sh("git config --list") + json.dumps(work.status()) + work.log()


def test_lfs(clone, repository, host, url):
    content = b"large\n" * 1000
    host.lfs_objects[oid := sha256(content).hexdigest()] = content
    pointer = f"version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize {len(content)}\n"
    repository.commit(files(big=pointer, **{".gitattributes": "big filter=lfs -text\n"}))
    work = clone(url)
    assert (work / "big").read_bytes() == content
    work.sh("git lfs install; touch big")
    assert work.changes() == []
    assert "size 6005" in work.sh("echo more >>big; git commit -qam More; git show HEAD:big")
    work.sh("git checkout -q HEAD~")
    assert (work / "big").read_bytes() == content


def test_line_ends_stay_as_they_were_cloned(product, clone, commits, url):
    (product.home / ".gitconfig").write_text("[core]\nautocrlf = true\n")
    clone(url).unmount()
    (product.home / ".gitconfig").unlink()
    assert (clone(url) / "a").read_bytes() == b"2\r\n"
    assert (product.mount(url) / "a").read_bytes() == b"2\n"


def test_converted_files_that_do_not_fit_in_one_scratch_folder(product, clone, repository, url):
    texts = {f"{n}.txt": f"line {n}\n" * 20_000 for n in range(30)}
    repository.commit(files(**texts, **{".gitattributes": "*.txt eol=crlf\n"}))
    work = clone(url, "--cache-size", "16M")
    product.run("prefetch", work.path)
    for name, text in texts.items():
        assert (work / name).read_bytes() == text.replace("\n", "\r\n").encode()


@pytest.fixture
def with_submodules(served, repository):
    commit = Repository(served / "library.git").commit(files(code="library\n"))
    places = {"good": "library.git", "absent": "absent.git", "../../up": "library.git"}
    paths = {name: name.strip("./") for name in places}
    text = "".join(
        f'[submodule "{name}"]\npath = {paths[name]}\nurl = ../{place}\n'
        for name, place in places.items()
    )
    repository.commit(files(**{".gitmodules": text}), dict.fromkeys(paths.values(), commit))


def test_a_submodule_that_cannot_be_had_is_empty(clone, with_submodules, url):
    work = clone(url)
    assert work.sh("ls -A absent good up") == "absent:\n\ngood:\n.git\ncode\n\nup:\n"
    work.sh("git status; echo edit >>good/code")
    assert work.sh("git status --porcelain") == " M good\n"


def test_git_fills_a_submodule_that_was_left_out(clone, with_submodules, url):
    work = clone(url, "--no-submodules")
    assert work.sh("ls good; git submodule -q update --init good; cat good/code") == "library\n"
    work.sh("git status; echo edit >>good/code")
    assert work.sh("git status --porcelain") == " M good\n"


def test_a_config_keeps_a_clone_mounted(product, clone, commits, url):
    config = product.home / "config.toml"
    config.write_text(f'[sources.work]\nsource = "{url}"\nclone = true\nref = "side"\n')

    def work_in(mounted):
        wait_until((mounted / "work/a").exists, "the clone")
        return product.adopt(WorkTree(product, (mounted / "work").resolve()))

    mounted = product.mount("--config", config)
    work = work_in(mounted)
    work.sh("echo mine >>a; git commit -qam Mine")
    mounted.unmount()
    assert not is_running(work.pid)

    mounted = product.mount("--config", config, "--offline")
    work = work_in(mounted)
    work.send(signal.SIGKILL)
    wait_until(lambda: not product.run("status", work.path, check=False).returncode, "its return")
    assert work.sh("git status -s; cat a; git branch") == "side\nmine\n* side\n"
    product.run("remove", mounted.path, "work")
    assert not os.path.ismount(work.path)
    assert len(list(product.home.glob(".local/share/fsmount/clones/*/clone/git/HEAD"))) == 1


def test_a_config_leads_nowhere_while_its_clone_is_not_mounted(product, clone, commits, url, host):
    config = product.home / "config.toml"
    config.write_text(f'[sources.work]\nsource = "{url}"\nclone = true\n')
    host.held = b"want"
    mounted = product.mount("--config", config)
    wait_until(lambda: host.requests, "the clone to begin")
    with pytest.raises(FileNotFoundError):
        (mounted / "work/early").write_text("It would be hidden.")
    host.goes_on.set()
    wait_until((mounted / "work/a").exists, "the clone")
    work = product.adopt(WorkTree(product, (mounted / "work").resolve()))
    wait_until(lambda: not product.run("status", work.path, check=False).returncode, "its daemon")
    work.unmount()
    assert not (mounted / "work").exists()


@pytest.mark.parametrize("path", ["", "work", "work/a"])
def test_a_pin_reaches_the_clone_of_a_config(product, clone, commits, url, host, path):
    config = product.home / "config.toml"
    config.write_text(f'[sources.work]\nsource = "{url}"\nclone = true\n')
    mounted = product.mount("--config", config)
    wait_until(lambda: not product.run("diff", mounted / "work", check=False).returncode, "it")
    work = product.adopt(WorkTree(product, (mounted / "work").resolve()))
    assert product.run("pin", mounted / path).stdout.startswith(b"pinned %b" % bytes(work.path))
    host.refused = b"want"
    assert (mounted / "work/a").read_text() == "2\n"
    assert product.run("unpin", mounted / path).stdout.startswith(b"unpinned")
    work.unmount()
    assert "work is not mounted" in product.fails("pin", mounted / path)
    assert b"not mounted" in product.run("status", mounted.path).stdout


def test_a_pin_of_two_paths_checks_both_first(product, clone, commits, url):
    config = product.home / "config.toml"
    plain = f'[sources.plain]\nsource = "{url}"\n'
    config.write_text(f'{plain}[sources.work]\nsource = "{url}"\nclone = true\n')
    mounted = product.mount("--config", config)
    wait_until(lambda: not product.run("diff", mounted / "work", check=False).returncode, "it")
    product.adopt(WorkTree(product, (mounted / "work").resolve())).unmount()
    assert "work is not mounted" in product.fails("pin", mounted / "plain", mounted / "work")
    assert not mounted.status()["sources"]["plain"]["pins"]


def test_a_slip_in_the_url_names_the_clone_that_was_there(product, clone, commits, url):
    work = clone(url)
    work.sh("echo mine >a")
    work.unmount()
    remedy = f"run: fsmount clone {url} {work.path}"
    assert remedy in product.fails("clone", "work")
    other = url.removesuffix(".git")
    assert remedy in product.run("clone", other, "work").stderr.decode()
    product.adopt(WorkTree(product, work.path)).unmount()
    assert b"taking up the earlier clone" in product.run("clone", url, "work").stderr
    assert product.adopt(WorkTree(product, work.path)).sh("cat a") == "mine\n"


def test_a_directory_that_was_listed_before_git_ran_gains_no_name(clone, repository, url):
    repository.commit(files(a="1"))
    said = clone(url).sh("ls -A >/dev/null && git status -s && touch new && git status -s && ls -A")
    assert said.splitlines() == ["?? new", ".git", "a", "new"]
