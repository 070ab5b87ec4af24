import pytest

from tests.support.fake_keep import ApiServer, BlockServer, Signer, pack
from tests.support.model import MIB


class Cluster:
    def __init__(self, stack):
        self.signer, self.blocks = Signer(), {}
        self.servers = [stack(BlockServer(self.blocks, self.signer)) for _ in range(3)]
        self.api = stack(ApiServer([server.port for server in self.servers], self.signer))
        self.env = self.api.environment

    def store(self, tree, block_size=64 * MIB):
        self.manifest, blocks = pack(tree, block_size)
        self.blocks.update(blocks)
        return self.manifest

    def add(self, tree, block_size=64 * MIB):
        return f"keep:{self.api.add(self.store(tree, block_size))}"

    def downloads(self):
        return sum(server.served.total() for server in self.servers)


@pytest.fixture
def cluster(stack):
    return Cluster(stack)
