"""Listings that fail, on a mock clock."""

import pytest
import trio

from cas.errors import TimedOutError
from cas.tree import FixedDirectory
from fsmount.view.listings import Listings
from fsmount.view.nodes import Node


class Silent(FixedDirectory):
    is_silent = True

    async def list(self):
        if self.is_silent:
            await trio.sleep(60)
            raise TimedOutError("no answer")
        return await super().list()


async def test_a_walker_waits_out_a_silent_directory_only_once(nursery, clock):
    listings, directory = Listings(nursery), Silent({})
    node, started = Node(None, b"", directory), trio.current_time()
    for _ in range(5):
        with pytest.raises(TimedOutError, match="no answer"):
            await listings.of(node, directory)
    assert trio.current_time() - started == pytest.approx(64)
    directory.is_silent = False
    await trio.sleep(60)
    assert len(await listings.of(node, directory)) == 0
