"""The same random commands in a clone of ours and in a real one give the same output and trees.

FSMOUNT_TEST_SEEDS=FIRST-LAST tries other seeds.
"""

import difflib
import os
import signal
import subprocess

import pytest

from tests.clone.random_work import REMOUNTS, RandomWork
from tests.support.git import Repository, git, newest_git

STEPS = 120
FIRST, _, LAST = os.environ.get("FSMOUNT_TEST_SEEDS", "1").partition("-")
SETTINGS = """
[core]
abbrev = 10
editor = true
[protocol "file"]
allow = always
[gc]
auto = 0
[maintenance]
auto = false
"""
# git says so of conflict markers if it reads a file again, which depends on the file's time.
BY_THE_CLOCK = "is not a valid attribute name"
# It asks for no size, which would fetch the files and so hide what goes wrong with unread ones.
NAMES = "find . -name .git -prune -o -printf '%y %p\\n' | sort"
EVERYTHING = """
git status --porcelain=v2 --ignored; git for-each-ref; git stash list; git ls-files -s
find . -name .git -prune -o -printf '%y %m %p %l\\n' | sort
find . -name .git -prune -o -type f -exec sha256sum {} + | sort
"""


@pytest.mark.parametrize("seed", range(int(FIRST), int(LAST or FIRST) + 1))
@pytest.mark.parametrize("version", ["usual", "newest"])
def test_it_agrees_with_a_real_clone(clone, product, repository, served, url, version, seed):
    if version == "newest":
        product.environment["PATH"] = f"{newest_git().parent}:{product.environment['PATH']}"
    product.environment |= {"GIT_CONFIG_NOSYSTEM": "1", "GIT_MERGE_AUTOEDIT": "no"}
    product.environment["GIT_PROGRESS_DELAY"] = "3600"  # Or a slow command would say more.
    (product.home / ".gitconfig").write_text(SETTINGS)
    (work := RandomWork(f"{version} {seed}")).make_history(
        repository, Repository(served / "library.git")
    )
    real, lazy = (product.home / name / "work" for name in ("real", "lazy"))
    for each in (real, lazy):
        git("clone", "--bare", repository.path, each.parent / "pushed.git")
        (each.parent / "answers").write_text("y\nn\n" * 3)
    done = []

    def run(place, script):
        options = {"env": product.environment, "stdin": subprocess.DEVNULL, "timeout": 120}
        ended = subprocess.run(["sh", "-c", script], cwd=place, capture_output=True, **options)
        text = os.fsdecode(b"%b\n%b\nstatus %d" % (ended.stdout, ended.stderr, ended.returncode))
        lines = text.replace(str(place.parent), "").split("\n")
        return [line for line in lines if BY_THE_CLOCK not in line]

    def compare(step):
        done.append(step)
        script = f"{step}\nended=$?; {NAMES}; exit $ended"
        ours, theirs = run(lazy, script), run(real, script)
        difference = difflib.unified_diff(theirs, ours, "real", "lazy", lineterm="")
        assert ours == theirs, "\n".join([*done, *difference])

    assert run(real.parent, f"git clone -q --recurse-submodules {url} work")[-1] == "status 0"
    mounted = clone(url, "--wait", at=lazy)
    for _ in range(STEPS):
        if (step := work.next_step(real)) in REMOUNTS:
            done.append(step)
            assert "Traceback" not in mounted.log()
            mounted.unmount() if step == "unmount" else mounted.send(signal.SIGKILL)
            mounted = clone(url, at=lazy)
        else:
            compare(step)
    compare(EVERYTHING)
    assert "Traceback" not in mounted.log()
