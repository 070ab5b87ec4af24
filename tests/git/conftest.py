import pytest

from tests.support.git import GitHttp, Repository


@pytest.fixture
def served(tmp_path):
    return tmp_path / "served"


@pytest.fixture
def repository(served):
    return Repository(served / "repo.git")


@pytest.fixture
def host(stack, served):
    return stack(GitHttp(served))


@pytest.fixture
def url(host, repository):
    return f"{host.url}/repo.git"
