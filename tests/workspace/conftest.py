import pytest


@pytest.fixture
def config(product):
    """Writes the default config file, and returns its path."""

    def write(text):
        path = product.home / ".config/fsmount/config.toml"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write
