"""`fsmount clones`, and what `clone` does about earlier clones."""

import json
import os
import shlex
import shutil
import signal
from hashlib import sha256

import pytest

from tests.clone.conftest import WorkTree, files
from tests.support import model
from tests.support.environment import wait_until
from tests.support.git import Repository

COUNTS = "unpushed_commits", "stashes", "uncommitted_files", "added_work_trees"


def listed(product):
    done = product.run("clones", "--json")
    assert done.stderr == b""
    return json.loads(done.stdout)


def work_of(report):
    assert report["problem"] is None
    counts = tuple(report[name] for name in COUNTS)
    assert report["has_work"] == any(counts)
    return counts


def snapshot(top):
    return {path: (path.lstat().st_ino, path.lstat().st_ctime_ns) for path in top.rglob("*")}


@pytest.fixture
def simple(repository, url):
    repository.commit(files(a="a\n"))
    return url


@pytest.fixture
def varied(served, repository, host, url):
    library = Repository(served / "library.git").commit(files(code="code\n", more="more\n"))
    host.lfs_objects[oid := sha256(b"large").hexdigest()] = b"large"
    texts = {
        ".gitmodules": '[submodule "lib"]\npath = lib\nurl = ../library.git\n',
        ".gitignore": "*.o\n",
        ".gitattributes": "*.bat text eol=crlf\nbig filter=lfs -text\n",
        "run.bat": "converted\n",
        "big": f"version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize 5\n",
    }
    inner = files(one="1\n", two="2\n", **{".gitignore": "local\n"})
    tree = files(**texts, b="b\n") | {b"src": inner, b"link": model.Link(b"a")}
    repository.git("config", "http.receivepack", "true")
    for text in ("earlier\n", "a\n"):
        repository.commit(tree | files(a=text), {"lib": library})
    repository.git("tag", "off-branch", repository.commit(files(a="tagged\n"), branch="gone"))
    repository.git("tag", "v0", "main~")
    repository.git("branch", "-D", "gone")
    return url


# Each step follows the one before, and is given with its commits, stashes, files and work trees.
STEPS = [
    ("git lfs install; touch x.o src/local; cat run.bat big; touch a b run.bat big", (0, 0, 0, 0)),
    (
        "git gc -q; git status; git checkout -q v0 -- a; git checkout -q @ a; mv src s; mv s src",
        (0, 0, 0, 0),
    ),
    ("echo A >a; rm b; touch new; chmod +x src/one; ln -sf b link; echo >>lib/code", (0, 0, 6, 0)),
    ("git stash -qu; git -C lib stash -q", (0, 2, 0, 0)),
    ("git stash clear; git -C lib stash clear; echo B >b; git add b; echo b >b", (0, 0, 1, 0)),
    ("git reset -q; git update-index --assume-unchanged a; echo A >a", (0, 0, 1, 0)),
    ("git update-index --no-assume-unchanged a; git commit -qam A", (1, 0, 0, 0)),
    ("git mv src 'odd\nname'; git rm -q b; git commit -qam Move; git push -q", (0, 0, 0, 0)),
    ("git switch -qd; git commit -q --allow-empty -m 1; git tag t; git switch -q -", (1, 0, 0, 0)),
    ("git tag -d t; git -C lib commit -q --allow-empty -m Detached", (2, 0, 0, 0)),
    ("git mv lib moved; git commit -qam Lib; echo >>moved/more", (3, 0, 1, 0)),
    ("git submodule -q deinit -f moved; git worktree add -qd ../second", (3, 0, 0, 1)),
    ("git init -q x.o.o; cd x.o.o; git commit -q --allow-empty -m Inner; touch f", (4, 0, 1, 1)),
]


def test_work_is_counted_with_no_server_and_no_change(product, clone, varied, host):
    work = clone(varied, "--wait")
    for script, expected in STEPS:
        work.sh(script)
        requests = len(host.requests)
        [report] = listed(product)
        assert (work_of(report), report["mounted"]) == (expected, True), script
        assert len(host.requests) == requests
    work.send(signal.SIGKILL)
    before = snapshot(product.home / ".local/share")
    [dead] = listed(product)
    assert dead | {"disk_bytes": 0} == report | {"mounted": False, "disk_bytes": 0}
    text = "4 unpushed commits, 1 uncommitted file, 1 added work tree"
    assert text in product.fails("clones", "remove", "work")
    assert snapshot(product.home / ".local/share") == before
    product.run("clones", "remove", "--force", "work")
    assert (listed(product), os.listdir(work.path)) == ([], [])


def test_clones_are_listed_and_removed_wherever_they_are_kept(product, clone, simple):
    assert product.run("clones").stdout == b"there are no clones\n"
    assert "no clone's" in product.fails("clones", "remove", "--force", ".")
    usual, other = clone(simple, at="a\x1b"), clone(simple, "--writable", "kept", at="b")
    assert "is mounted" in product.fails("clones", "remove", "--force", "b")
    for each in (usual, other):
        each.unmount()
        each.path.rmdir()
    first, second = listed(product)
    assert (first["mountpoint"], first["url"], first["mounted"]) == (str(usual.path), simple, False)
    assert (second["directory"], second["disk_bytes"] > 0) == (str(product.home / "kept"), True)
    text = product.run("clones").stdout.decode()
    assert f"{other.path}, not mounted\n  url      {simple}\n" in text
    assert "\x1b" not in text
    (product.home / "kept/notes").write_text("mine")
    product.run("clones", "remove", usual.path)
    product.run("clones", "remove", "kept")
    assert os.listdir(product.home / "kept") == ["notes"]
    assert list(product.home.glob(".local/share/fsmount/*/*")) == []


@pytest.mark.parametrize("damaged", ["state.json", "git/index", "git/HEAD", "git/refs/heads/main"])
def test_a_clone_that_cannot_be_judged_is_kept(product, clone, simple, damaged):
    clone(simple, "--writable", "kept", "--wait").unmount()
    path = product.home / "kept/clone" / damaged
    path.unlink() if damaged == "git/HEAD" else path.write_text("1" * 40)
    assert "cannot be counted" in product.fails("clones", "remove", "work")
    product.run("clones", "remove", "--force", "work")
    assert not (product.home / "kept").exists()


def test_a_removal_that_was_cut_short_is_finished(product, clone, simple):
    clone(simple, "--writable", "kept").unmount()
    (product.home / "kept/upper").rename(product.home / "kept/clone/removing")
    (product.home / "kept/clone/state.json").unlink()
    product.fails("clone", simple, "work", "--writable", "kept")
    product.run("clones", "remove", "kept")
    assert not (product.home / "kept").exists()


def test_an_earlier_clone_is_taken_up_with_a_line_or_set_aside(product, clone, simple):
    def again(*options):
        done = product.run("clone", simple, "work", *options, "--exec", "ls", "work")
        return done.stdout.decode().split(), done.stderr.decode()

    work = clone(simple)
    work.sh("echo junk >junk")
    assert "already mounted" in product.fails("clone", simple, "work", "--fresh")
    work.unmount()
    work.path.rmdir()
    [first] = listed(product)
    assert "no branch" in product.fails("clone", simple, "work", "--fresh", "--ref", "absent")
    line = f"taking up the earlier clone in {first['directory']}; for a new one, add --fresh"
    assert again() == (["a", "junk"], f"fsmount: {line}\n")

    kept = f"{first['directory']}.1"
    line = f"the earlier clone is kept in {kept}, as it has 1 uncommitted file"
    assert again("--fresh") == (["a"], f"fsmount: {line}\n")
    assert again("--fresh") == (["a"], "")
    assert [each["directory"] for each in listed(product)] == [first["directory"], kept]
    assert kept in product.fails("clones", "remove", "work")
    assert again("--writable", kept)[0] == ["a", "junk"]


def test_a_clone_is_found_when_its_mount_point_has_moved_or_has_files(product, clone, simple):
    work = clone(simple, at="old/work")
    work.sh("git commit -q --allow-empty -m Mine")
    work.unmount()
    (work / ".idea").mkdir()
    assert "not empty" in product.fails("clone", simple, "old/work", "--fresh")
    subject = "--exec", "git", "-C", "old/work", "log", "-1", "--format=%s"
    done = product.run("clone", simple, "old/work", *subject)
    assert (done.stdout, b"hidden until you unmount" in done.stderr) == (b"Mine\n", True)

    (product.home / "old").rename(product.home / "new")
    refusal = product.fails("clone", simple, "new/work")
    shutil.rmtree(product.home / "new/work")
    said = product.run("clone", simple, "new/work", "--exec", "true").stderr.decode()
    assert f"this is a new clone; for the clone that was at {work.path}," in said
    command = said.partition("run: ")[2]
    assert command == refusal.partition("run: ")[2]
    product.run(*shlex.split(command)[1:])
    moved = product.adopt(WorkTree(product, product.home / "new/work"))
    assert moved.sh("git log -1 --format=%s") == "Mine\n"


def test_a_clone_is_added_to_a_config(product, clone, simple):
    (config := product.home / "config.toml").write_text("# Mine\n")
    mounted = product.mount("--config", config)
    add = "add", mounted.path, "app"
    model.write(files(notes="mine"), product.home / "mine")
    for wrong in (["--depth=1"], ["--clone", "--max-age=1"], ["--clone", "-q", "directory=a"]):
        product.fails(*add, simple, *wrong, status=2)
    assert "no branch" in product.fails(*add, simple, "--clone", "--ref", "absent")
    assert "other things" in product.fails(*add, simple, "--clone", "--writable", "mine")
    assert config.read_text() == "# Mine\n"
    product.run(*add, simple, "--clone", "--depth=1", "--no-submodules", "--writable", "kept")
    work = product.adopt(WorkTree(product, (mounted / "app").resolve()))
    assert work.sh("echo b >>a; git status -s") == " M a\n"
    settings = f'clone = true\ndepth = 1\nsubmodules = false\nwritable = "{product.home}/kept"\n'
    assert config.read_text().endswith(settings)
    product.run("remove", mounted.path, "app")
    wait_until(lambda: not work.path.exists(), "its daemon to end")
    [report] = listed(product)
    assert (work_of(report), report["mountpoint"]) == ((0, 0, 1, 0), str(work.path))
