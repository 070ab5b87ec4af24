"""The examples of each page run as typed, in order, in one shell."""

import os
import re
import shutil

import pytest

from tests.docs.pages import BLOCK, PAGES, blocks_of, script_of
from tests.docs.reader import follow
from tests.support.bazel import current_bazel
from tests.support.environment import ROOT, peer_program, require
from tests.support.git import git

TEXTS = {page: (ROOT / page).read_text() for page in PAGES}


@pytest.fixture
def can_follow():
    require(os.geteuid() == 0, "root")
    require(os.path.exists("/dev/fuse"), "FUSE")
    require(shutil.which("ip"), "iproute2")


@pytest.mark.parametrize("page", [page for page in PAGES if script_of(TEXTS[page])])
def test_a_page_s_examples_run(can_follow, tmp_path, page):
    if re.search("(?m)^arv-", script_of(TEXTS[page])):
        peer_program("arvados", "bin/arv-put")
    if "\nbazel " in script_of(TEXTS[page]):
        current_bazel()
    done = follow(TEXTS[page], tmp_path)
    assert done.returncode == 0, done.stdout
    assert not re.search("Traceback|files are hidden", done.stdout), done.stdout
    if page == "docs/ci.md":
        assert_the_jobs_did_their_work(tmp_path, done.stdout)


def assert_the_jobs_did_their_work(scratch, said):
    """With `--origin-fallback`, they would pass even if the server were never used."""
    commit = git("-C", scratch / "served/org/private.git", "rev-parse", "main").decode()
    assert (scratch / "home/results/commit.txt").read_text().strip() == commit.strip()
    assert (scratch / "home/results/app").exists()
    assert "src/main.c" in (scratch / "home/build.profile").read_text().splitlines()
    assert re.search(f"fetched .*runners.*{commit.strip()}", said), said
    assert "given-by-the-ci-system" not in said


def test_an_example_that_fails_is_noticed(can_follow, tmp_path):
    page = "```sh\nfsmount mount https://example.com/repo.git mnt && ls mnt\necho went on\n```\n"
    done = follow(page, tmp_path)
    assert done.returncode == 1
    assert done.stdout.endswith("create it with mkdir\n")


@pytest.mark.parametrize("page", PAGES)
def test_no_example_is_hidden_from_that_test(page):
    unmarked = "".join(each.text for each in blocks_of(TEXTS[page]) if not each.language)
    assert not re.findall(r"(?m)^fsmount .*", unmarked)
    assert not re.findall(r"(?m)^    fsmount .*", BLOCK.sub("", TEXTS[page]))


def anchors_of(text):
    headings = re.findall(r"(?m)^#+ (.*)", BLOCK.sub("", text))
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target.read_text()), f"{path}#{anchor}"
