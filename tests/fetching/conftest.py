import pytest

from cas.fetching.fetcher import Fetcher
from tests.support.engine import MemoryOrigin


@pytest.fixture
def origin():
    return MemoryOrigin()


@pytest.fixture
async def fetcher(origin, context):
    return Fetcher(origin, context)


@pytest.fixture(params=[False, True], ids=["by digest", "by name"])
def add(request, origin):
    """Gives the origin a blob, and returns its key."""
    return lambda data: origin.add(data, by_name=request.param)
