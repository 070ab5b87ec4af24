import subprocess

import pytest

from tests.support import model
from tests.support.git import ENVIRONMENT
from tests.support.product import Mounted

IDENTITY = {name: v for name, v in ENVIRONMENT.items() if "AUTHOR" in name or "COMMITTER" in name}


def files(**texts):
    return {name.encode(): model.File(text.encode()) for name, text in texts.items()}


class WorkTree(Mounted):
    def run(self, script, cwd=None):
        command = ["sh", "-ec", script]
        environment = self._product.environment
        return subprocess.run(command, cwd=cwd or self.path, env=environment, capture_output=True)

    def sh(self, script):
        done = self.run(script)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode()

    def changes(self):
        done = self.run("git status --porcelain")
        assert (done.returncode, done.stderr) == (0, b"")
        return done.stdout.decode().splitlines()


@pytest.fixture
def clone(product):
    product.environment |= IDENTITY

    def clone(url, *options, at="work"):
        product.run("clone", url, at, *options)
        return product.adopt(WorkTree(product, product.home / at))

    return clone
