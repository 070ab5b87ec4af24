"""A user's work outlives a power cut, a full disk and damage."""

import os
import shutil

import pytest

from tests.clone.conftest import files
from tests.support.disk import Disk
from tests.support.git import Repository, git
from tests.support.product import assert_unreadable

TREE = files(a="1\n", **{".gitignore": "*.o\n"}) | {
    b"src": files(b="2\n", **{".gitignore": "*.tmp\n"}),
    b"docs": files(c="3\n"),
}


@pytest.fixture
def disk(stack, tmp_path):
    return stack(Disk(tmp_path / "disk"))


@pytest.mark.parametrize("options", [[], ["--wait"]])
def test_a_new_clone_survives_a_power_cut(disk, clone, served, repository, url, options):
    pinned = Repository(served / "library.git").commit(files(code="library\n"))
    modules = files(**{".gitmodules": '[submodule "lib"]\npath = lib\nurl = ../library.git\n'})
    repository.commit(TREE)
    repository.git("tag", "v1")
    repository.commit(TREE | modules, {"lib": pinned})
    place = "--writable", disk / "new/kept"
    work = clone(url, *place, *options)
    work.sh("echo mine >new; sync new")
    disk.cut_power(work)
    again = clone(url, *place, "--wait")
    assert again.changes() == ["?? new"]
    assert again.sh("cat new; git describe --tags --abbrev=0") == "mine\nv1\n"
    assert again.sh("git -C lib status -s; git -C lib rev-parse HEAD") == f"{pinned}\n"


@pytest.mark.parametrize("cache_is_there", [False, True])
def test_a_clone_on_a_full_disk_mounts_reads_and_removes(
    disk, clone, repository, url, cache_is_there
):
    repository.commit(TREE)
    place = "--writable", disk / "kept", *(["--cache-dir", disk / "cache"] * cache_is_there)
    work = clone(url, *place, "--wait")
    work.sh("echo mine >a; git commit -qam Mine; cat src/b; head -c 5M /dev/urandom >large")
    work.unmount()
    disk.fill()
    again = clone(url, *place)
    assert again.sh("cat a src/b; git --no-optional-locks status -s") == "mine\n2\n?? large\n"
    assert "may fetch" not in again.log()
    again.sh("rm large")
    again.unmount()
    assert clone(url, *place).sh("echo more >>a; git commit -qam More; git status -s") == ""


def _flip_a_bit_of(object_id, folder):
    """In every pack of our own that has it. The user's git directory shares them."""
    for index in folder.glob("clone/0/base.git/objects/pack/*.idx"):
        for line in git("show-index", given=index.read_bytes()).decode().splitlines():
            offset, name, _ = line.split()
            if name == object_id:
                with index.with_suffix(".pack").open("r+b") as pack:
                    [byte] = os.pread(pack.fileno(), 1, int(offset) + 5)
                    os.pwrite(pack.fileno(), bytes([byte ^ 4]), int(offset) + 5)
                return
    raise AssertionError(f"no pack has {object_id}")


@pytest.mark.parametrize("server_has_it", [False, True])
@pytest.mark.parametrize("damaged", [".gitignore", "src/.gitignore", "docs"])
def test_only_what_is_damaged_fails(product, clone, repository, url, damaged, server_has_it):
    repository.commit(TREE)
    work = clone(url, "--writable", "kept", "--wait")
    work.sh("echo mine >a; git commit -qam Mine; echo new >src/new")
    work.unmount()
    _flip_a_bit_of(repository.git("rev-parse", f"HEAD:{damaged}"), product.home / "kept")
    shutil.rmtree(product.cache)
    if not server_has_it:
        shutil.rmtree(repository.path)
        Repository(repository.path).commit(files(other="other\n"))
    for _ in range(2):
        again = clone(url, "--writable", "kept")
        assert again.sh("cat a src/new; git log -1 --format=%s") == "mine\nnew\nMine\n"
        for name in {".gitignore", "src/.gitignore"} - {damaged}:
            assert (again / name).read_text().startswith("*.")
        if server_has_it:
            assert again.sh("cat .gitignore src/.gitignore docs/c") == "*.o\n*.tmp\n3\n"
        else:
            assert_unreadable(again / damaged)
        again.unmount()


@pytest.mark.parametrize("server", ["has dropped it", "is gone"])
@pytest.mark.parametrize("damaged", ["", "docs"])
def test_the_users_files_in_a_damaged_directory(product, clone, repository, url, damaged, server):
    repository.commit(TREE)
    work = clone(url, "--writable", "kept", "--wait")
    work.sh("echo mine >a; git commit -qam Mine; cd docs; mkdir own; echo new | tee c own/d >new")
    work.unmount()
    _flip_a_bit_of(repository.git("rev-parse", f"HEAD:{damaged}"), product.home / "kept")
    shutil.rmtree(product.cache)
    shutil.rmtree(repository.path)
    if server == "has dropped it":
        Repository(repository.path).commit(files(other="other\n"))
    again = clone(url, "--writable", "kept")
    assert_unreadable(again / damaged)
    assert again.sh("git log -1 --format=%s; git cat-file -p HEAD:a") == "Mine\nmine\n"
    assert again.sh("cd docs; ls || cat c new own/d") == "c\nnew\nown\n" + "new\n" * 3
    again.sh("echo more >>docs/new; rm docs/c docs/new docs/own/d; rmdir docs/own docs")
    assert "cannot tell git" not in again.log()
    again.unmount()
    again = clone(url, "--writable", "kept")
    assert again.sh("test ! -e docs; cat a") == "mine\n"
    again.unmount()  # While the server still answers.
