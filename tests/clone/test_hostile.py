"""A repository is data: it runs no command, and steers no write out of the clone."""

import os
import random
import subprocess
from pathlib import Path

import pytest

from tests.clone.conftest import WorkTree, files
from tests.support.git import ENVIRONMENT, Repository, git
from tests.support.product import Mounted

_OURS = [b".fsmount-objects", b"start", b"is-the-fsmount-daemon-running", b"0", b"upper", b"clone"]
_RULES = [b".gitattributes", b".gitignore", b".gitmodules", b".lfsconfig"]
_ODD = [
    b"a",
    b"config",
    b"hooks",
    b".wh.a",
    b"-rf",
    b"a\nb",
    b"a\r",
    b"$(x)",
    b"\xff",
    b"a\\b",
    b'"',
]
_DANGEROUS = [b"..", b".", b"a/b", b"../a", b"/a", b".git", b".gIt", b"git~1", b".git ", b"x" * 256]


def _settings(witness):
    run = f"touch {witness}; false"
    return (
        f'[core]\nfsmonitor = "{run}"\nsshCommand = "{run}"\n[filter "x"]\nsmudge = "{run}"\n'
        f'[lfs]\nurl = "ssh://-oProxyCommand={run}/a"\n'
    ).encode()


class Hostile:
    """Makes one repository from a seed, aimed at the folder `outside`.

    One refusal ends a command, so only some seeds have what is refused. The rest must get through.
    """

    def __init__(self, seed, served, outside):
        self._random = random.Random(seed)
        self._outside = outside
        self.has_bad_names, self.has_bad_modules = seed % 4 == 0, seed % 2 == 0
        self._names = _OURS + _RULES + _ODD + _DANGEROUS * self.has_bad_names
        library = Repository(served / "library.git")
        hook = (
            b"100755",
            library.write_object(b"blob", b"#!/bin/sh\ntouch %b/ran\n" % bytes(outside)),
        )
        inner = [(b"hooks", [(b"post-checkout", hook)]), (b"config", _settings(outside / "ran"))]
        self._pinned = b"160000", bytes.fromhex(library.commit_literally(inner))
        self._repository = Repository(served / "hostile.git")
        modules = [b"m%d" % number for number in range(3)]
        entries = dict(self._entries(3)) | dict.fromkeys(modules, self._pinned)
        entries[b".gitmodules"] = b"".join(map(self._submodule, modules))
        self._repository.commit_literally(entries.items())

    def _entries(self, depth):
        names = self._random.sample(self._names, 4)
        return [(name, self._value(name, depth)) for name in names]

    def _value(self, name, depth):
        kind = self._random.choice(["file", "file", "link"] + ["tree"] * 2 * bool(depth))
        if name == b".gitmodules" and not self.has_bad_names:
            kind = "file"  # git refuses a link by that name, or anywhere below it.
        if kind == "tree":
            return self._entries(depth - 1)
        if kind == "link":
            targets = [bytes(self._outside), b"../../outside/kept", b".git", b"/.fsmount/whiteout"]
            return b"120000", self._repository.write_object(b"blob", self._random.choice(targets))
        if name == b".gitattributes":
            return b"* text eol=crlf ident filter=x diff=x\n../* text\n"
        return _settings(self._outside / "ran")

    def _submodule(self, path):
        ran = self._outside / "ran"
        names = ["a", "a/hooks", "A", "../../../../outside/x", str(self._outside), "a\r", "..\\\\a"]
        bad_urls = [f"ext::touch {ran}", f"-utouch {ran}", str(self._outside)]
        urls = ["../library.git"] + bad_urls * self.has_bad_modules
        update = self._random.choice(["checkout"] * 3 + [f"!touch {ran}"] * self.has_bad_modules)
        name, url = self._random.choice(names), self._random.choice(urls)
        text = f'[submodule "{name}"]\npath = {path.decode()}\nurl = {url}\nupdate = {update}\n'
        return text.encode()


def _all_below(top, but):
    found = {}
    for folder, folders, names in os.walk(top):
        folders[:] = [name for name in folders if Path(folder, name) not in but]
        for path in (Path(folder, name) for name in (*folders, *names)):
            found[path] = path.is_file() and path.read_bytes()
    return found


@pytest.mark.parametrize("seed", range(8))
def test_nothing_runs_and_nothing_outside_changes(product, served, host, tmp_path, seed):
    (outside := tmp_path / "outside").mkdir()
    (outside / "kept").write_text("kept")
    hostile = Hostile(seed, served, outside)
    url, home = f"{host.url}/hostile.git", product.home
    ours = [home / name for name in (".cache", ".local", "work", "mounted", "copy", "real")]
    before = _all_below(tmp_path, ours)
    real = subprocess.run(
        ["git", "clone", url, home / "real"], env=ENVIRONMENT, capture_output=True
    )

    def attempt(*arguments, may_fail=hostile.has_bad_names):
        done = product.run(*arguments, check=not may_fail)
        assert b"Traceback" not in done.stderr
        return not done.returncode

    if attempt("clone", url, "work", "--wait"):
        assert real.returncode == 0, real.stderr
        work = product.adopt(WorkTree(product, home / "work"))
        for command in ("status", "diff HEAD", "checkout ."):  # git dies of `update = !...`.
            done = work.run(f"git {command}")
            assert done.returncode == 0 or b".update'" in done.stderr, done.stderr
        assert hostile.has_bad_modules or "working tree clean" in work.sh("git status")
        work.run("git submodule foreach git status")  # It stops at one that has no URL.
        assert "Traceback" not in work.log()
    (home / "mounted").mkdir()
    if attempt("mount", url, "mounted"):
        mounted = product.adopt(Mounted(product, home / "mounted"))
        subprocess.run(["grep", "-r", "x", mounted.path], capture_output=True)
        assert "Traceback" not in mounted.log()
    attempt("get", url, "-o", "copy", may_fail=hostile.has_bad_modules)
    assert _all_below(tmp_path, ours) == before


def test_our_own_names_are_ordinary_files(clone, repository, url, tmp_path):
    inner = [(b"start", [(b"is-the-fsmount-daemon-running", _settings(tmp_path / "ran"))])]
    repository.commit_literally([(b".fsmount-objects", inner)])
    work = clone(url)
    assert work.changes() == []
    assert "fsmonitor" in work.sh("cat .fsmount-objects/start/*")
    assert not (tmp_path / "ran").exists()


def _climbing(levels):
    entries = [(b"src", [(b".gitattributes", b"* text theirs\n")])]
    for _ in range(levels):
        entries = [(b"..", entries)]
    return entries


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        (_climbing(5), "'..' is not a valid name"),
        ([(b"a", [(b"../../../../../../src/.gitattributes", b"* text\n")])], "not a valid name"),
        ([(b"a", [(b"GIT~1", [(b"config", b"")])])], "which git refuses too"),
        ([(b"a\\.git.", b"")], "which git refuses too"),
        ([(b"a", b"/tmp"), (b"a", [(b".gitattributes", b"* text\n")])], "appears twice"),
        ([(b"a", [(b"x" * 256, b"")])], "too long"),
    ],
)
def test_what_git_refuses_is_refused_before_anything_is_written(
    product, repository, url, entries, cause
):
    (product.home / "src").mkdir()
    repository.commit_literally(entries)
    assert cause in product.fails("clone", url, "work")
    assert not os.listdir(product.home / "src")
    assert not list(product.home.glob(".local/share/fsmount/clones/*/clone*"))


def test_a_link_named_gitmodules_is_refused(product, repository, url):
    link = b"120000", repository.write_object(b"blob", b"/etc/passwd")
    repository.commit_literally([(b".gitmodules", link)])
    assert ".gitmodules" in product.fails("clone", url, "work")


def test_the_checks_that_the_user_asks_of_git_apply(product, repository, url):
    repository.commit_literally([(b"a", (b"040000", repository.tree_literally([(b"b", b"")])))])
    git("config", "--file", product.home / ".gitconfig", "transfer.fsckObjects", "true")
    refusal = product.fails("clone", url, "work")
    assert "zeroPaddedFilemode" in refusal
    assert "gave up" not in refusal
    assert product.run("ls", url, "a").stdout == b"b\n"


def test_a_few_trees_that_stand_for_billions_of_files(product, repository, url):
    entry, names = b"x", [b"%d" % number for number in range(10)]
    for _ in range(12):
        entry = b"40000", repository.tree_literally([(name, entry) for name in names])
    repository.commit_literally([(b"top", entry)])
    assert "a clone may have 10,000,000 entries" in product.fails("clone", url, "work")
    assert product.run("cat", url, "top/" + "1/" * 11 + "1").stdout == b"x"


@pytest.mark.parametrize(
    ("server", "cause"),
    [("/", "on this machine"), ("ssh://a$(touch${IFS}ran)/a", "is not the address")],
)
def test_lfsconfig_reaches_neither_a_local_path_nor_a_shell(
    product, repository, url, server, cause
):
    pointer = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'a' * 64}\nsize 3\n"
    rules = {".gitattributes": "a filter=lfs\n", ".lfsconfig": f"[lfs]\nurl = {server}\n"}
    repository.commit(files(a=pointer, **rules))
    assert cause in product.fails("cat", url, "a")
