import pytest

from tests.support.model import File, Link

TREE = {
    b"a": File(b"one\ntwo\n"),
    b"b": File(b"bee\n"),
    b"dir": {b"c": File(b"sea\n"), b"link": Link(b"c"), b"deep": {b"d": File(b"dee\n")}},
    b"other": {b"e": File(b"ee\n")},
}


@pytest.fixture
def mount(product, repository, url):
    """Mounts the repository, which starts with TREE, always with the same edits and place."""
    repository.commit(TREE)
    point = product.new_mount_point()

    def mount(overlay="daemon", source=(url,), edits="edits"):
        return product.mount(*source, "--writable", edits, "--overlay", overlay, at=point)

    return mount
