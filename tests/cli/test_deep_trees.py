"""Trees at the limit of nesting, whose paths are longer than PATH_MAX, and trees just past it."""

import io
import json
import os
import subprocess
import tarfile

import pytest

from cas.tree import MAX_DEPTH
from tests.sources.artifacts.conftest import Workshop
from tests.support.keep_server import KeepServer
from tests.support.served import Served

LEVEL = "level/"
BOTTOM = LEVEL * MAX_DEPTH + "file"
TOO_DEEP = f"nested deeper than {MAX_DEPTH}"


@pytest.fixture(autouse=True)
def removed_afterwards(product):
    """The way in which pytest removes a directory recurses."""
    yield
    subprocess.run(["rm", "-rf", *product.home.glob("copy*")], check=True)


def commit_of(repository, path):
    script = "commit refs/heads/main\ncommitter t <t@example.invalid> 1 +0000\ndata 0\n"
    repository.git("fast-import", given=f"{script}M 644 inline {path}\ndata 4\ndeep".encode())


def write_tar(path, member):
    info = tarfile.TarInfo(member)
    info.size = 4
    with tarfile.open(path, "w") as archive:
        archive.addfile(info, io.BytesIO(b"deep"))
    return path


def files_in(top):
    """Each file's path and content, as `find` sees them."""
    command = ["find", top, "-type", "f", "-printf", "%P ", "-execdir", "cat", "{}", ";"]
    return subprocess.check_output(command, env={"PATH": "/usr/bin:/bin"}, text=True)


def test_a_repository_at_the_limit_is_copied_listed_and_pinned(product, repository, url):
    commit_of(repository, BOTTOM)
    product.run("get", url, "-o", "copy")
    assert files_in(product.home / "copy") == f"{BOTTOM} deep"
    assert product.run("ls", "-R", url).stdout.split()[-1] == BOTTOM.encode()
    assert b"1 file" in product.run("pin", product.mount(url).path).stdout


def test_a_repository_past_the_limit_is_refused_and_leaves_nothing(product, repository, url):
    commit_of(repository, LEVEL * 6 + BOTTOM)
    assert TOO_DEEP in product.fails("get", url, "-o", "copy")
    assert os.listdir(product.home) == [".cache"]
    assert TOO_DEEP in product.fails("ls", "-R", url)
    assert TOO_DEEP in product.fails("pin", product.mount(url).path)


def test_a_local_tree_is_taken_up_to_the_limit(product, stack):
    product.run("get", write_tar(product.home / "a.tar", BOTTOM), "-o", "copy")
    server, keep = stack(Served(product)), stack(KeepServer(product))
    commands = [
        ("ls", "./copy"),
        ("push", "copy", "urn:deep", "--remote", server.remote),
        ("keep", "put", "copy"),
    ]
    name = [product.run(*each, env=keep.environment) for each in commands][-1].stdout.strip()
    for source in (["./copy"], ["urn:deep", "--remote", server.remote], [b"keep:" + name]):
        assert product.run("cat", *source, BOTTOM, env=keep.environment).stdout == b"deep"

    subprocess.run("mkdir copy2; mv copy copy2; mv copy2 copy", shell=True, cwd=product.home)
    for each in commands:
        assert TOO_DEEP in product.fails(*each, env=keep.environment)


def test_get_names_the_place_of_a_name_that_the_disk_refuses(product):
    archive = write_tar(product.home / "a.tar", "d/" + "n" * 300)
    said = product.fails("get", archive, "-o", "copy")
    assert f"copy/d/{'n' * 300}: File name too long" in said
    assert sorted(os.listdir(product.home)) == [".cache", "a.tar"]


def test_an_artifact_with_the_longest_name_is_fetched_and_later_removed(product):
    shop, name = Workshop(product), ("n" * 15 + "/") * 254 + "n" * 29
    shop.upload(1)
    shop.write_spec(["kernel"])
    shop.update()
    for each in (name, "short"):
        lock = json.loads(shop.lock.read_text())
        lock["artifacts"][0]["name"] = each
        shop.lock.write_text(json.dumps(lock))
        product.run("artifacts", "fetch", "--output", "copy")
        assert files_in(product.home / "copy/artifact_stores") == f"s/{each} kernel 1"
