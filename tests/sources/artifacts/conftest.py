import json

import pytest

from tests.support import model
from tests.support.directory_server import DirectoryServer

APP = {
    b"bin": {b"app": model.File(b"program", True)},
    b"data": {b"a=b": model.File(model.noise(70_000), True)},
    b"meta": {b"app.cm": model.File(b"component", True)},
}


class Workshop:
    """A store named `s`, and a spec and a lock beside it."""

    def __init__(self, product):
        self.product = product
        self.home = product.home
        self.store = self.home / "store"
        self.lock = self.home / "artifact_lock.json"
        self.source = f"artifacts:{self.lock}"
        self.location = {"type": "local", "path": "store"}
        self.upload_options = ()
        model.write(APP, self.home / "app")

    def upload_command(self, build, *options):
        (self.home / f"kernel{build}").write_text(f"kernel {build}")
        what = ("--blob", f"kernel=kernel{build}", "--package", "app", "-a", f"build:={build}")
        return "artifacts", "upload", self.store, *what, *self.upload_options, *options

    def upload(self, build, *options):
        return self.product.run(*self.upload_command(build, *options)).stdout.decode().strip()

    def write_spec(self, names=("kernel", "app"), **attributes):
        request = {
            "artifact_store": {"name": "s", **self.location},
            "attributes": attributes,
            "artifacts": [{"name": name} for name in names],
        }
        (self.home / "artifact_spec.json").write_text(json.dumps({"artifact_groups": [request]}))

    def update(self, *options):
        self.product.run("artifacts", "update", *options)
        return {each["name"]: each for each in json.loads(self.lock.read_text())["artifacts"]}

    def update_fails(self, *options):
        before = self.lock.exists() and self.lock.read_bytes()
        said = self.product.fails("artifacts", "update", *options)
        assert before == (self.lock.exists() and self.lock.read_bytes())
        return said

    def groups(self):
        return json.loads((self.store / "artifact_groups.json").read_text())


@pytest.fixture
def shop(product):
    return Workshop(product)


@pytest.fixture
def http_shop(shop, stack):
    shop.server = stack(DirectoryServer(shop.store))
    shop.location = {"type": "http", "repo": shop.server.url}
    return shop


@pytest.fixture
def tuf_shop(http_shop):
    """With one group, and a spec for the newest."""
    shop = http_shop
    shop.location |= {"type": "tuf", "root": "root.json"}
    shop.upload_options = ("--tuf-keys", "keys")
    shop.upload(1)
    (shop.home / "root.json").write_bytes((shop.store / "root.json").read_bytes())
    shop.write_spec(build="$max")
    return shop
