"""What is in the samples: shared by the script that writes them and the tests that open them."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

from cas.util.locks import locked
from tests.sources.buildpacks.images import digest_of
from tests.support import model
from tests.support.environment import FSMOUNT, LOOPBACK
from tests.support.fake_keep import locator
from tests.support.fake_reapi.server import FakeReapi
from tests.support.file_server import FileServer
from tests.support.git import GitHttp, Repository
from tests.support.model import MIB, File, Link
from tests.support.product import Product
from tests.support.web import WebServer

KINDS = ("git", "tarball", "reapi", "keep", "image")
# Stored data names these origins, so they cannot take any free port.
JOURNAL_PORT, ORIGIN_PORT, GIT_PORT, REMOTE_PORT = 25191, 25192, 25193, 25194
# Likewise it names mount points and work trees by their whole paths.
HOME = Path("/tmp/fsmount-sample")
# A journal is named after the path that is stored, and this one is the same wherever tests run.
UPLOADED = "/proc/self/cwd/upload"
UPLOAD = {b"a": File(bytes(33 * MIB)), b"b": File(b"small")}
SIGNATURE = b"+A" + b"5" * 40 + b"@ffffffff"


def tree_of(kind):
    """No file is in two of them, so that none can be read through another's pin."""
    small, large = kind.encode(), kind.encode() * (MIB // 2)
    if kind == "image":
        return {digest_of(data).encode(): File(data, True) for data in (small, large)}
    if kind in ("keep", "package"):  # These have neither modes nor links.
        return {b"small": File(small, True), b"sub": {b"large": File(large, True)}}
    inner = {b"large": File(large), b"run": File(b"#!" + small, True), b"link": Link(b"../small")}
    return {b"small": File(small), b"sub": inner}


EDITED = {
    b"small": File(b"edited"),
    b"sub": {b"added": File(b"mine", True), b"link": Link(b"../small")},
}


def files(**texts):
    return {name.encode(): File(text.encode()) for name, text in texts.items()}


def version(number):
    """One revision of the tree beneath the edits, and of the tree whose times were shown."""
    return files(kept="kept", gone="gone", script="#!", unread="unread", linked="linked") | {
        **files(edited=f"edited {number}", renamed=f"renamed {number}"),
        b"folder": files(one="one", two="two") | {b"inner": files(changing=f"changing {number}")},
        b"removed": files(old="old"),
        b"replaced": files(old="old"),
    }


# This is run on version 1 of the tree, which then moves to version 2.
EDITING = """
    printf ', and more' >>edited; printf new >new; ln -s kept link
    ln linked second; chmod +x script
    mv unread stub; mv renamed earlier; mv folder moved; rm gone moved/two; rm -r removed replaced
    mkdir replaced empty; printf new >replaced/new
"""
AFTER_EDITING = {
    **files(kept="kept", edited="edited 1, and more", new="new", linked="linked", second="linked"),
    **files(stub="unread", earlier="renamed 1"),
    b"link": Link(b"kept"),
    b"script": File(b"#!", True),
    b"moved": files(one="one") | {b"inner": files(changing="changing 2")},
    b"replaced": files(new="new"),
    b"empty": {},
}

WORKING = """
    printf '#!/bin/sh\\necho Hooked >>"$1"\\n' >.git/hooks/commit-msg
    chmod +x .git/hooks/commit-msg
    git config alias.mine status; git tag mine
    git switch -qc topic; echo topic >topic; git add topic; git commit -qm Topic; git switch -q main
    (cd library; git switch -qc patched; echo patched >>code; git commit -qam Patch; echo new >new)
    echo committed >>committed; git rm -q removed; git commit -qam Mine
    echo stashed >>stashed; git stash -q
    git worktree add -q ../second topic; echo staged >>../second/topic; git -C ../second add topic
    echo staged >>staged; git add staged; echo unstaged >>unstaged
    echo untracked >untracked; echo ignored >ignored.o; mv renamed moved
"""
# What git says of that work. None of it needs a file that only the server has.
WORK_SUMMARY = """
    for each in . library ../second; do
        git -C $each status --porcelain --branch --ignored --no-renames
        git -C $each log --all --format='%H %D %B'; git -C $each reflog; git -C $each ls-files -s
    done
    git stash list; git worktree list; git config alias.mine; git config remote.origin.promisor
    git show topic:topic stash:stashed :staged HEAD:committed; git -C library show HEAD:code
    cat unstaged untracked ignored.o library/new; git -C ../second show :topic
"""

STAGED = {"bin/small": b"staged", "bin/deep/large": b"staged" * MIB}
BUILT = b"built here"


PROFILED = {
    b"read": files(**{"plain": "plain", " odd\n[name]*": "odd", "caf\xe9": "accent"}),
    b"listed": {b"inner": files(unread="unread")},
    b"large": File(model.noise(9 * MIB)),
}


def run_job(mounted):
    """Reads some of `PROFILED`, and checks what it gets."""
    assert model.differences(mounted / "read", PROFILED[b"read"]) == []
    assert os.listdir(mounted / "listed/inner") == ["unread"]
    with open(mounted / "large", "rb") as file:
        assert os.pread(file.fileno(), 10, 5 * MIB) == PROFILED[b"large"].data[5 * MIB :][:10]


def marks(root):
    """The inode number and times of each path, less the top's ctime, which is the mount's."""
    paths = ["", *(os.fsdecode(path) for path, _ in model.walk(model.read_entry(root)))]
    found = {path: os.lstat(root / path) for path in paths}
    return {p: [s.st_ino, s.st_mtime_ns, p and s.st_ctime_ns] for p, s in found.items()}


@contextmanager
def fixed_home(program=FSMOUNT):
    """Yields a `Product` in `HOME`. Tests that run at once take turns at it, and at the ports."""
    with locked(HOME.with_suffix(".lock"), file_mode=0o666):
        shutil.rmtree(HOME, ignore_errors=True)
        HOME.mkdir(mode=0o700)
        try:
            with Product(HOME, program) as product:
                yield product
        finally:
            shutil.rmtree(HOME)


class CloneOrigin(GitHttp):
    """Serves a repository with two commits and a submodule, whose ids are always the same."""

    port = GIT_PORT

    def __init__(self, folder):
        super().__init__(folder)
        self.repository = Repository(folder / "app.git")
        self.repository.git("config", "http.receivepack", "true")
        self.address = f"{self.url}/app.git"
        library = Repository(folder / "library.git").commit(files(code="code\n", unread="lazy\n"))
        names = ("committed", "removed", "stashed", "staged", "unstaged", "renamed")
        tree = {name: f"{name}\n" for name in names} | {
            ".gitmodules": '[submodule "library"]\npath = library\nurl = ../library.git\n',
            ".gitignore": "*.o\n",
            ".gitattributes": "*.bat text eol=crlf\n",
            "run.bat": "converted\n",
        }
        for text in ("earlier\n", "later\n"):
            self.repository.commit(files(**tree, unread=text), {"library": library})


def remote_cache():
    server = FakeReapi(address=f"{LOOPBACK}:{REMOTE_PORT}")
    for data in STAGED.values():
        server.add_blob(data)
    return server


class Origin(FileServer):
    port = ORIGIN_PORT


class BlockTaker(WebServer):
    """A Keep service that takes every block for which `accepts` is true."""

    port = JOURNAL_PORT

    def __init__(self, accepts=lambda block: True):
        super().__init__()
        self._accepts = accepts
        self.received = []

    def answer(self, exchange):
        if exchange.command == "HEAD":
            return exchange.reply(200)
        if not self._accepts(block := locator(exchange.body())):
            return exchange.reply(403)
        self.received.append(block)
        return exchange.reply(200, block + SIGNATURE, {"X-Keep-Replicas-Stored": "1"})
