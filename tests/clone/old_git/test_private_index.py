"""`git diff COMMIT`, which an affected git gets wrong in one run of 16. PATH decides which git."""

import signal
from pathlib import Path

import pytest

from fsmount.clone.old_git.assume_unchanged import marked
from fsmount.clone.old_git.diff_command import possible_commits
from tests.clone.conftest import files
from tests.support import model
from tests.support.environment import wait_until
from tests.support.git import Repository, git

RUNS = 60  # Without a private index, 98% of such series have a wrong answer.
FILES, FILE_BYTES = 50, 20_000


def tree_of(name):
    unread = {b"%d" % n: model.File(model.noise(FILE_BYTES, (name, n))) for n in range(FILES)}
    return {b"folder": unread, **files(edited="1\n", removed="1\n", staged="1\n", touched="1\n")}


@pytest.fixture
def work(clone, served, repository, url):
    commit = Repository(served / "library.git").commit(tree_of("library"))
    modules = files(
        **{".gitmodules": '[submodule "a/deep/name"]\npath = lib\nurl = ../library.git\n'}
    )
    repository.commit(tree_of("top") | modules, {"lib": commit})
    return clone(url, "--wait")


def copies_of(work):
    return list(Path(work.status()["git_directory"]).parent.glob("private/*"))


@pytest.mark.parametrize(
    ("place", "command"),
    [(".", "diff"), ("folder", "diff-index"), ("lib", "diff-index"), ("lib/folder", "diff")],
)
def test_only_what_changed_is_shown_or_fetched(work, host, place, command):
    output = work.sh(f"""
        cd {place}; top=$(git rev-parse --show-toplevel)
        (cd "$top"; echo 2 >>staged; git add staged; touch touched; git status >/dev/null
         echo 2 >>edited; rm removed)
        for _ in $(seq {RUNS}); do git {command} --name-status HEAD; done
    """)
    assert output == "M\tedited\nD\tremoved\nM\tstaged\n" * RUNS
    assert host.bytes_sent < FILES * FILE_BYTES / 4  # A few reads earn a few guesses.
    wait_until(lambda: not copies_of(work), "the copies to go")


def test_a_hook_of_a_commit_is_told_the_same(work):
    work.sh(f"""
        mkdir -p .git/hooks; hook=.git/hooks/pre-commit
        echo 'for _ in $(seq {RUNS}); do git diff --name-status HEAD; done >../said' >$hook
        chmod +x $hook; echo 2 >>edited; git commit -qam Edit
    """)
    assert (work / "../said").read_text() == "M\tedited\n" * RUNS


def test_the_mark_never_reaches_the_real_index(work):
    work.sh("""
        for n in $(seq 20); do touch touched; git diff HEAD; done &
        for n in $(seq 20); do git status; done
        wait
    """)
    assert work.sh("git ls-files -v | cut -c1 | sort -u") == "H\n"
    assert work.sh("echo 2 >folder/0; git diff --name-only HEAD") == "folder/0\n"


@pytest.mark.parametrize(
    "command",
    [
        "git difftool --no-prompt --extcmd 'echo 3 >>$REMOTE; :' HEAD~",
        "GIT_EXTERNAL_DIFF=../editor git diff HEAD~",
        "git -c diff.external=../editor diff --merge-base HEAD~",
        "git config diff.mine.command ../editor; git diff HEAD~",
    ],
)
def test_a_diff_program_edits_the_file_itself(work, host, command):
    work.sh(f"""
        echo 'echo 3 >>"$5"' >../editor; chmod +x ../editor
        mkdir -p .git/info; echo '* diff=mine' >.git/info/attributes
        echo 2 >>edited; git commit -qam Edit
        for _ in $(seq 5); do git status; {command}; git commit -qam More; done
    """)
    assert (work / "edited").read_text() == "1\n2\n" + "3\n" * 5
    assert host.bytes_sent < FILES * FILE_BYTES / 4


def test_a_path_is_not_taken_for_a_commit(work, host):
    assert work.sh("git difftool --no-prompt --extcmd echo folder; git diff folder") == ""
    assert host.bytes_sent < FILE_BYTES


@pytest.mark.parametrize(
    "command",
    [
        "git --work-tree=../other",
        "git --work-tree ../other",
        "GIT_WORK_TREE=../other git",
        'git config core.worktree "$HOME/other"; git',
    ],
)
def test_another_work_tree_is_looked_at(work, command):
    work.sh("mkdir ../other; cp staged edited ../other; echo 2 >>../other/edited")
    output = work.sh(f"{command} diff --name-status HEAD -- edited removed staged")
    assert output == "M\tedited\nD\tremoved\n"


@pytest.mark.parametrize(
    "before",
    ["git reset -q --hard --recurse-submodules; cd lib", "git config core.splitIndex true"],
)
def test_it_outlasts_what_git_rewrites(work, before):
    output = work.sh(f"""
        {before}
        echo 2 >>staged; git add staged; git status >/dev/null
        for _ in $(seq {RUNS}); do git diff --name-status HEAD; done
    """)
    assert output == "M\tstaged\n" * RUNS


def test_another_repository_in_a_submodules_place_is_left_alone(work):
    output = work.sh("""
        git init -q ../mine; git -C ../mine commit -q --allow-empty -m Mine
        echo "gitdir: $HOME/mine/.git" >lib/.git
        cd lib; git add staged; git diff --name-status HEAD
    """)
    assert output == "A\tstaged\n"


def test_a_crash_leaves_no_copy_behind(work, clone, url):
    left = Path(work.status()["git_directory"]).with_name("private") / "left"
    left.mkdir(parents=True)
    (left / "objects").symlink_to(Path(work.status()["git_directory"], "objects"))
    work.send(signal.SIGKILL)
    again = clone(url)
    # Any git but the daemon's own is given a copy, whatever its version.
    assert (
        again.sh('cp "$(command -v git)" ..; ../git diff HEAD; git log --format=%s') == "A change\n"
    )
    assert copies_of(again) == []


@pytest.mark.parametrize("version", [2, 3, 4])
@pytest.mark.parametrize(("hash_name", "id_bytes"), [("sha1", 20), ("sha256", 32)])
def test_git_reads_the_marks(tmp_path, version, hash_name, id_bytes):
    git("init", f"--object-format={hash_name}", tmp_path)
    # Each length of padding, and a path so long that the next one drops two digits' worth.
    names = ["a" * n for n in range(1, 10)] + ["b/" * 100 + "c", "d/e", "d/f", "line\nbreak"]
    for name in [*names, "later"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    git("add", *names, cwd=tmp_path)
    git("update-index", "--add", "--cacheinfo", f"160000,{'11' * id_bytes},c", cwd=tmp_path)
    if version > 2:
        git("add", "--intent-to-add", "later", cwd=tmp_path)
    git("update-index", f"--index-version={version}", cwd=tmp_path)
    index, wanted = tmp_path / ".git/index", {name.encode() for name in names[::2]}
    assert index.read_bytes()[7] == version
    index.write_bytes(marked(index.read_bytes(), wanted | {b"c"}, id_bytes))
    lines = git("ls-files", "-vz", cwd=tmp_path).split(b"\0")
    assert {line[2:] for line in lines if line.startswith(b"h")} == wanted


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("diff HEAD", "HEAD"),
        ("diff --stat main file -- --cached", "main file"),
        ("diff-index --quiet HEAD --", "HEAD"),
        ("submodule--helper summary", "HEAD"),
        ("diff", ""),
        ("diff --stat -- file", ""),
        ("diff --staged HEAD", ""),
        ("diff-index --cached HEAD", ""),
        ("log HEAD", ""),
        ("", ""),
    ],
)
def test_which_words_may_name_the_commit(command, expected):
    assert possible_commits(command.split()) == expected.split()
