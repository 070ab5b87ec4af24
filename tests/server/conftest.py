import pytest

from tests.support.environment import LOOPBACK
from tests.support.file_server import FileServer
from tests.support.git import GitHttp, Repository
from tests.support.product import Product
from tests.support.served import Served


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """One server for a module's tests, which keep apart by their URIs and content."""
    with (
        Product(tmp_path_factory.mktemp("server")) as product,
        Served(product, "--allow-origin", LOOPBACK) as served,
    ):
        yield served


@pytest.fixture
def repository(tmp_path):
    return Repository(tmp_path / "git/repo.git")


@pytest.fixture
def host(stack, tmp_path):
    return stack(GitHttp(tmp_path / "git"))


@pytest.fixture
def origin(stack):
    return stack(FileServer())
