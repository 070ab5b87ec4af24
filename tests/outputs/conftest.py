import pytest

from tests.support.output_service import OutputsMount


@pytest.fixture
def outputs(product, server):
    return OutputsMount(product, server.remote)


@pytest.fixture
def cached(server):
    """Puts files in the CAS, and returns them."""

    def add(files):
        for data in files.values():
            server.add_blob(data)
        return files

    return add
