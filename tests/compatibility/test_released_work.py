"""Edits, clones, outputs, times and profiles that a release stored open whole."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.clone.conftest import IDENTITY, WorkTree
from tests.clone.test_catalog import listed, snapshot, work_of
from tests.compatibility import samples
from tests.compatibility.conftest import releases_with
from tests.support import model
from tests.support.environment import require
from tests.support.git import Repository
from tests.support.output_service import UNTOLD, OutputsMount
from tests.support.product import replayed
from tests.support.served import digest_of

pytestmark = releases_with("clone")

_ATTRIBUTES = "--xattrs-include=*"


@pytest.fixture
def product():
    require(os.geteuid() == 0, "root")  # For whiteouts and the kernel overlay's attributes.
    with samples.fixed_home() as product:
        yield product


def publish_both_versions(home):
    repository = Repository(home / "repo.git")
    for number in (1, 2):
        repository.commit(samples.version(number))
    return repository


@pytest.mark.parametrize("overlay", ["daemon", "kernel"])
@pytest.mark.parametrize("writer", ["daemon", "kernel"])
def test_edits_of_either_overlay_open_under_both(product, unpack, writer, overlay):
    publish_both_versions(unpack(f"{writer}_edits", _ATTRIBUTES))
    for _ in range(2):  # The second mount reads whatever the first has migrated.
        mounted = product.mount("./repo.git", "--writable", "edits", "--overlay", overlay)
        assert model.differences(mounted.path, samples.AFTER_EDITING) == []
        assert os.path.samefile(mounted / "linked", mounted / "second")
        assert b"D renamed  (changed upstream)\n" in product.run("diff", mounted.path).stdout
        mounted.unmount()


def test_inode_numbers_and_times_are_as_they_were_shown(product, unpack):
    repository = publish_both_versions(unpack("times"))
    shown = json.loads((product.home / "shown.json").read_text())
    assert shown["edited"][1] > shown["kept"][1]
    mounted = product.mount("./repo.git")
    assert samples.marks(mounted.path) == shown
    repository.commit(samples.version(3))
    product.run("refresh", mounted.path)
    later = samples.marks(mounted.path)
    assert later["kept"] == shown["kept"]
    assert later["edited"][0] != shown["edited"][0]


def _tidied(summary):
    """That release's `git worktree list` took the git directory for the work tree."""
    return re.sub(" +", " ", re.sub(r"\.local/share/\S+/clone/git", "work", summary))


def test_a_clone_has_all_its_unpushed_work(product, unpack, stack):
    home = unpack("clone", _ATTRIBUTES)
    origin = stack(samples.CloneOrigin(home / "served"))
    product.environment |= IDENTITY
    for options in (["--offline"], []):  # With an empty cache.
        product.run("clone", origin.address, "work", *options)
        work = product.adopt(WorkTree(product, home / "work"))
        assert _tidied(work.sh(samples.WORK_SUMMARY)) == _tidied((home / "summary").read_text())
        if options:
            work.unmount()
    unread = "cat unread library/unread moved run.bat; git show origin/main~:unread"
    assert work.sh(unread) == "later\nlazy\nrenamed\nconverted\r\nearlier\n"
    assert work.sh("git -C ../second commit -qm Second; git log -1 --format=%B topic").split() == [
        "Second",
        "Hooked",
    ]
    work.sh("git commit -qm Staged; git stash pop -q; git commit -qam Rest; git push -q --all")
    work.sh("git fsck --no-dangling; git -C library fsck --no-dangling")
    for name in ("committed", "staged", "stashed", "unstaged"):
        assert origin.repository.git("show", f"main:{name}") == f"{name}\n{name}"


def test_a_clone_is_listed_and_judged_before_and_after_its_first_mount(product, unpack):
    home = unpack("clone", _ATTRIBUTES)
    before = snapshot(home / ".local/share")
    [report] = listed(product)
    assert (work_of(report), report["mountpoint"]) == ((3, 1, 6, 1), str(home / "work"))
    assert "add --force" in product.fails("clones", "remove", "work")
    assert snapshot(home / ".local/share") == before
    script = "mkdir work/.pnpm-store; touch work/.pnpm-store/file"
    product.run("clone", report["url"], "work", "--offline", "--exec", "sh", "-ec", script)
    assert [work_of(each) for each in listed(product)] == [(3, 1, 6, 1)]
    product.run("clones", "remove", "--force", "work")
    assert not os.path.exists(report["directory"])


def test_a_clone_that_was_set_aside_still_has_its_added_work_tree(product, unpack, stack):
    home = unpack("clone", _ATTRIBUTES)
    origin = stack(samples.CloneOrigin(home / "served"))
    product.run("clone", origin.address, "work", "--fresh", "--exec", "true")
    [kept] = (each["directory"] for each in listed(product) if each["has_work"])
    product.run("clone", origin.address, "work", "--writable", kept)
    work = product.adopt(WorkTree(product, home / "work"))
    assert work.sh("git -C ../second status -sb") == "## topic\nM  topic\n"


def test_a_converted_clone_is_like_a_new_one(product, unpack, stack):
    home = unpack("clone", _ATTRIBUTES)
    origin = stack(samples.CloneOrigin(home / "served"))
    product.run("clone", origin.address, "work", "--offline")
    work = product.adopt(WorkTree(product, home / "work"))
    script = "git config include.path other; git status -s; git -C library status -s"
    before = work.sh(script)
    assert " M unstaged\n" in before
    assert "unread" not in before  # Offline, it would seem modified to a git that looked.
    places = work.sh(
        "for at in . library ../second; do git -C $at rev-parse --absolute-git-dir; done"
    )
    inner = ["", "/modules/library", "/worktrees/second"]
    assert places.split() == [f"{work.path}/.git{each}" for each in inner]
    hidden = f"mount --bind . ../second; mount -t tmpfs none ../.local; cd ../second; {script}"
    assert work.sh(f"unshare --mount sh -ec '{hidden}'") == before


def test_a_kill_at_any_point_of_a_clones_conversion_loses_nothing(product, unpack):
    home = unpack("clone", _ATTRIBUTES)
    command = [sys.executable, "-m", "tests.compatibility.killed_upgrade", home]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert int(done.stdout) > 20


def test_bazels_outputs_keep_their_content_and_digests(product, unpack, stack):
    unpack("outputs", _ATTRIBUTES)
    build = OutputsMount(product, stack(samples.remote_cache()).remote).start()
    known = samples.STAGED | {"built": samples.BUILT}
    assert build.stat(*known, "edited") == [*map(digest_of, known.values()), UNTOLD]
    contents = known | {"edited": b"edited", "link": samples.STAGED["bin/small"]}
    assert {path: (build / path).read_bytes() for path in contents} == contents


def test_a_profile_fetches_what_its_job_needs(product, unpack, server):
    unpack("profile")
    mounted = product.mount(*server.publish(samples.PROFILED), "--profile", "job.profile")
    assert replayed(mounted)["unmatched_lines"] == 0
    with server.down():
        samples.run_job(mounted)
