import pytest

from tests.support.file_server import FileServer


@pytest.fixture
def web(stack):
    return stack(FileServer())
