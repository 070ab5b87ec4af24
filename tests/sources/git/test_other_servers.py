"""What `git clone` can get from a server that is not git's own can be mounted and cloned."""

import subprocess
from functools import partial

import pytest

from tests.support import model
from tests.support.git import Repository
from tests.support.model import File
from tests.support.other_git_servers import dulwich, jgit
from tests.support.product import Mounted

SERVERS = {"dulwich": dulwich, "dulwich-git": partial(dulwich, scheme="git"), "jgit": jgit}
OLD = {b"d%d" % n: {b".gitignore": File(b"ignored%d" % n)} for n in range(30)}
NEW = OLD | {b"new": File(b"new")}


@pytest.fixture(scope="module", params=SERVERS)
def server(request, tmp_path_factory):
    with SERVERS[request.param](folder := tmp_path_factory.mktemp("served")) as url:
        yield folder, url


@pytest.fixture
def published(server, tmp_path):
    folder, url = server
    repository = Repository(folder / f"{tmp_path.name}.git")
    return repository, f"{url}/{repository.path.name}"


def test_a_mount_and_its_refresh(product, published):
    repository, url = published
    repository.commit(OLD)
    mounted = product.mount(url)
    repository.commit(NEW)
    product.run("refresh", mounted.path)
    assert model.differences(mounted.path, NEW) == []
    assert "has no branch, tag or commit" in product.fails("ls", url, "--ref", "absent")


def test_an_older_commit(product, published):
    repository, url = published
    old = repository.commit(OLD)
    repository.commit(NEW)
    assert model.differences(product.mount(url, "--ref", old).path, OLD) == []


def test_a_clone_with_its_history(product, published):
    repository, url = published
    repository.commit(OLD)
    repository.git("tag", "-am", "First", "v1")
    repository.commit(NEW)
    product.run("clone", url, "work", "--wait")
    work = product.adopt(Mounted(product, product.home / "work"))
    script = "git status -sb; git describe | cut -c-4; git diff --name-only v1; cat new"
    said = subprocess.check_output(["sh", "-ec", script], cwd=work.path, env=product.environment)
    assert said == b"## main...origin/main\nv1-1\nnew\nnew"
