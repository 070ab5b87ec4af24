"""Other users of the machine can read and change nothing that we store, whatever we were given."""

import os
import stat
import subprocess

import pytest

from tests.support import model
from tests.support.keep_server import KeepServer
from tests.support.model import File
from tests.support.served import Served

TREE = {b"secret name": File(b"secret"), b"large": File(model.noise(3 * model.MIB))}
_MARKERS = {"format", "fsmount-store.json", "fsmount-cache.json"}  # They hold only numbers.


@pytest.fixture(autouse=True)
def careless_umask():
    usual = os.umask(0)
    yield
    os.umask(usual)


def open_to_others(top):
    """The files that another user could use, and the directories whose names they could list."""
    found, pending = [], list(top.iterdir())
    while pending:
        mode = (path := pending.pop()).lstat().st_mode
        if path.name == "work" and stat.S_ISDIR(mode):  # A cache, whose parts are closed.
            pending += path.iterdir()
        elif mode & (0o033 if path.name in _MARKERS else 0o077):
            found.append(str(path.relative_to(top)))
    return found


def open_up(top):
    """As a restored backup may leave it, and as earlier releases left some of it."""
    subprocess.run(["chmod", "-R", "a+rX", top], check=True)


def test_the_keep_servers_store(product):
    (store := product.home / "store").mkdir(0o755)
    for _ in range(2):
        with KeepServer(product, store=store) as server:
            assert open_to_others(store) == []
            server.put(model.write(TREE, product.new_mount_point()))
        assert open_to_others(store) == []
        open_up(store)


def test_the_other_servers_store(product):
    (store := product.home / "store").mkdir(0o755)
    for _ in range(2):
        server = Served(product)
        server.store = store
        with server:
            server.push(model.write(TREE, product.new_mount_point()), "urn:secret")
            assert open_to_others(store) == []
        assert open_to_others(store) == []
        open_up(store)


def test_the_cache_and_the_logs(product, repository, url):
    repository.commit(TREE)
    state = product.home / ".local/state/fsmount"
    for each in (product.cache, state):
        each.mkdir(0o755, parents=True)
    for _ in range(2):
        mounted = product.mount(url)
        product.run("pin", mounted.path)
        mounted.unmount()
        assert open_to_others(product.cache) == open_to_others(state.parent) == []
        open_up(product.home)


def test_the_journal_of_an_upload(product, stack):
    journals = product.home / ".local/state/fsmount/keep-put"
    journals.mkdir(0o755, parents=True)
    upload = model.write(TREE, product.home / "upload")
    product.run("keep", "put", upload, env=stack(KeepServer(product)).environment)
    assert open_to_others(journals.parent) == []
