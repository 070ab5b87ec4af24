"""Preloads directories with GetTree, which takes one round trip however deep the tree is."""

from collections.abc import Iterator
from functools import partial

from cas.cache.blocks import encode
from cas.clients.reapi import wire
from cas.clients.reapi.channel import Channel
from cas.clients.reapi.directories import DirectoryStore
from cas.clients.reapi.protos.storage_pb2 import GetTreeRequest, GetTreeResponse
from cas.clients.reapi.status import RejectedError
from cas.digest import Digest
from cas.errors import CasError, UnsupportedError
from cas.fetching.context import FetchContext
from cas.fetching.retry import stall_limit
from cas.tree import BlobReader
from cas.util.threads import run_blocking

_PAGE_DIRECTORIES = 1000


class GetTreeStore(DirectoryStore):
    """Falls back to a round trip for each level if the server has no GetTree."""

    def __init__(self, blobs: BlobReader, channel: Channel, context: FetchContext) -> None:
        super().__init__(blobs)
        self._channel = channel
        self._context = context
        self._is_worth_asking = True

    async def preload(self, root: Digest, budget: int) -> None:
        if self._is_worth_asking:
            try:
                return await self._get_tree(root, budget)
            except (UnsupportedError, RejectedError):
                self._is_worth_asking = False
            except CasError:
                pass  # NativeLink fails the whole call if one directory is missing.
        return await super().preload(root, budget)

    async def _get_tree(self, root: Digest, budget: int) -> None:
        request = GetTreeRequest(
            instance_name=self._channel.instance,
            root_digest=wire.digest_message(root),
            page_size=_PAGE_DIRECTORIES,
            digest_function=wire.function_name(root.function),
        )
        statistics = self._context.statistics
        with stall_limit(self._context.timeout, self._channel.name) as timer:
            while True:
                statistics.requests += 1
                next_token = ""
                async with self._channel.stream(
                    wire.STORAGE + "GetTree", request, GetTreeResponse
                ) as pages:
                    store_next = partial(self._store_next_page, pages, root)
                    while page := await run_blocking(store_next, abandon=True):
                        size, next_token = page
                        statistics.bytes_fetched += size
                        budget -= size
                        if budget <= 0:
                            return
                        if size:
                            timer.extend()
                if next_token in ("", request.page_token):
                    return
                request.page_token = next_token

    def _store_next_page(
        self, pages: Iterator[GetTreeResponse], root: Digest
    ) -> tuple[int, str] | None:
        page = next(pages, None)
        if page is None:
            return None
        # Replies carry no digests. Stored under the hash of its own bytes, a directory that the
        # server altered or encoded anew is never found, and a reader fetches the real one.
        directories = list(page.directories)
        self._context.cache.put_blocking(
            [record for data in directories for record in encode(root.function, data)[1]]
        )
        return sum(map(len, directories)), page.next_page_token
