"""What git's commands cost, and what is left of them without the server or the daemon."""

import mmap
import os
import shutil
import signal
import subprocess

import pytest

from tests.clone.conftest import files
from tests.support import model
from tests.support.environment import wait_until
from tests.support.git import git

FILE_BYTES = 20_000


@pytest.fixture
def work(clone, repository, url):
    tree = files(**{".gitignore": "*.o\n", "README": "first\n"})
    for folder in range(8):
        noises = {b"%d" % n: model.File(model.noise(FILE_BYTES, (folder, n))) for n in range(10)}
        tree[b"d%d" % folder] = {b"below": noises, **files(**{".gitignore": f"*.{folder}\n"})}
    repository.commit(tree)
    repository.commit(tree | files(README="second\n"))
    return clone(url, "--wait")


def test_the_first_status_lists_nothing(work):
    trace = work.sh("GIT_TRACE2_PERF=1 git status 2>&1")
    assert "nothing to commit" in trace
    assert "opendir:0\n" in trace


def test_only_what_changes_is_fetched(work, host):
    work.sh("""
        touch . d1 d1/below; echo third >>README; git status; git diff; git stash; git stash pop
        git commit -am Third; git switch -c other HEAD~2; git merge main; git reset --hard HEAD~
        git add -A; git clean -fdx; git describe --always --dirty; git log
    """)
    assert work.changes() == []
    assert work.status()["sources"]["."]["bytes_fetched"] < FILE_BYTES
    assert host.bytes_sent < 2 * FILE_BYTES


def test_pull_and_push_move_only_what_changed(work, host, repository, tmp_path):
    other = tmp_path / "other"
    git("clone", repository.path, other)
    for folder in other.glob("d*/below"):
        (folder / "new").write_text(f"In {folder.parent.name}")
    git("add", ".", cwd=other)
    git("commit", "--message=Theirs", cwd=other)
    git("push", cwd=other)
    repository.git("config", "http.receivepack", "true")
    work.sh("echo mine >d0/below/mine; git add .; git commit -m Mine; git pull --rebase; git push")
    assert repository.git("log", "-2", "--format=%s") == "Mine\nTheirs"
    assert (work / "d3/below/new").read_text() == "In d3"
    assert host.bytes_sent < 2 * FILE_BYTES


def test_a_scan_of_the_objects_is_fetched_in_batches(work, repository):
    before = work.status()["requests"]
    work.sh("git archive -o ../archive.tar HEAD")
    assert work.status()["requests"] - before < 30
    expected = subprocess.check_output(["git", "-C", repository.path, "archive", "HEAD"])
    assert (work / "../archive.tar").read_bytes() == expected


@pytest.mark.parametrize("command", ["switch topic", "merge origin/topic", "diff ..origin/topic"])
def test_the_files_that_git_compares_are_fetched_in_a_batch(clone, repository, url, host, command):
    def tree(version):
        changed = {b"%d" % n: files(f=f"{version} of {n}\n") for n in range(60)}
        return changed | {b"same": model.File(model.noise(FILE_BYTES * 5))}

    repository.git("branch", "topic", repository.commit(tree("first")))
    repository.commit(tree("second"), branch="topic")
    work = clone(url, "--wait")
    work.sh(f"git {command}")
    assert work.status()["requests"] < 30
    assert host.bytes_sent < FILE_BYTES * 5
    assert work.changes() == []


def test_adding_what_the_commit_has_leaves_the_objects_alone(work):
    work.sh("cp d0/below/0 copy; git add copy")
    assert work.changes() == ["A  copy"]
    assert work.sh("ls -A | grep '^[.]'").split() == [".git", ".gitignore"]


def test_edits_show_after_a_crash(work, clone, url):
    work.sh("""
        echo staged >new; git add new; echo gone >d2/untracked; git status
        rm new d2/untracked d3/below/3; echo edit >>README; echo x >d4/below/x; mv d5 moved
    """)
    work.send(signal.SIGKILL)
    changes = clone(url).changes()
    assert [each for each in changes if not each.startswith(" D d5/")] == [
        " M README",
        " D d3/below/3",
        "AD new",
        "?? d4/below/x",
        "?? moved/",
    ]
    assert len(changes) == 16


def test_a_change_to_a_shared_mapping_shows_at_once(work):
    assert work.changes() == []
    with open(work / "README", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        file.read()  # A page fault would keep the threads of the test's server waiting.
        first = mapped[0]
        for value, changes in ((0, [" M README"]), (first, []), (1, [" M README"])):
            mapped[0] = value
            assert work.changes() == changes


def test_a_directory_may_become_a_link_into_the_mount(work):
    work.sh('mkdir new; git status; touch new/a; rm -r new; ln -s "$PWD/d1/unseen" new')
    assert work.sh("timeout -s KILL 20 git status --porcelain") == "?? new\n"


def test_status_fails_without_the_daemon(work):
    work.sh("git status; git status; echo edit >>README")
    done = work.run(f"kill -9 {work.pid}; while stat -f . >/dev/null; do :; done; git status")
    assert (done.returncode, done.stdout) == (128, b"")


def test_status_does_not_take_a_copy_for_the_mount(work):
    work.sh("git status; cp -a . ../copy; echo edit >>../copy/README; echo edit >>d0/below/0")
    assert work.sh("git -C ../copy status --porcelain") == " M README\n"
    assert work.changes() == [" M d0/below/0"]


def test_it_mounts_again_with_neither_server_nor_cache(work, clone, url, product, host):
    work.sh("echo third >README; git commit -qam Third; touch d1/a.o d1/a.1 d1/a.2")
    work.unmount()
    subprocess.run(["rm", "-r", product.cache], check=True)
    host.is_stalled = True
    again = clone(url, "--offline")
    assert again.changes() == ["?? d1/a.2"]
    assert again.sh("git log --format=%s; cat README") == "Third\nA change\nA change\nthird\n"


def test_the_history_follows_at_the_next_mount(clone, repository, url, host):
    repository.commit(files(a="1"))
    repository.git("tag", "v1")
    repository.commit(files(a="2"))
    host.refused = b"deepen 2147483647"
    work = clone(url)
    wait_until(lambda: work.status()["history"].startswith("incomplete"), "the refusal")
    assert work.sh("echo 3 >a; git commit -qam Third; git rev-list --count HEAD") == "2\n"
    work.unmount()
    host.refused = None
    work = clone(url)
    wait_until(lambda: work.status()["history"] == "complete", "the history")
    assert work.sh("git describe --tags").startswith("v1-2-g")
    assert work.sh("git rev-parse --is-shallow-repository") == "false\n"


def test_what_needs_the_history_waits_for_it(clone, repository, url, host, product):
    repository.commit(files(a="1"))
    repository.git("tag", "v1")
    repository.commit(files(a="2"))
    host.held = b"deepen 2147483647"
    work = clone(url)
    options = {"cwd": work.path, "env": product.environment, "stdout": subprocess.PIPE}
    with subprocess.Popen(["git", "describe", "--tags"], **options) as describe:
        assert (
            work.sh("git status -s; git diff HEAD; git rev-parse --is-shallow-repository")
            == "true\n"
        )
        assert describe.poll() is None
        host.goes_on.set()
        assert describe.stdout.read().startswith(b"v1-1-g")


def test_an_unmount_outwaits_a_brief_use_while_the_history_arrives(
    clone, repository, url, host, product
):
    repository.commit(files(a="1"))
    repository.commit(files(a="2"))
    host.held = b"deepen 2147483647"
    work = clone(url)
    name = "umount" if os.geteuid() == 0 else "fusermount3"
    wrapper, refused = product.home / name, product.home / "refused"
    wrapper.write_text(f'#!/bin/sh\n{shutil.which(name)} "$@" || ! touch {refused}\n')
    wrapper.chmod(0o755)
    product.environment["PATH"] = f"{product.home}:{product.environment['PATH']}"
    with (work / "a").open():
        unmount = product.popen("unmount", work.path)
        wait_until(refused.exists, "the first try")
    assert unmount.wait(60) == 0
    assert not os.path.ismount(work.path)


def test_a_work_tree_that_was_removed_comes_back_with_its_commits(work, clone, url):
    work.sh("echo third >README; git commit -qam Third; rm -r .git README d1")
    work.unmount()
    assert clone(url).sh("git reset -q --hard; cat README; ls d1") == "third\nbelow\n"
