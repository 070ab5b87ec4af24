"""Other forms of a repository's blobs: as loose objects, and as a checkout writes them."""

import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from hashlib import sha256
from pathlib import Path

import trio

from cas.cache.blocks import BLOCK_BYTES
from cas.digest import Digest
from cas.errors import CasError, ungrouped
from cas.fetching.checks import Check
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher
from cas.fetching.origin import Origin
from cas.fetching.receiver import Receiver
from cas.sources.git.bare import BareRepository
from cas.sources.git.objects import BLOB
from cas.sources.git.program import git
from cas.util.groups import groups_by_size
from cas.util.tasks import run_all
from cas.util.threads import run_blocking
from fsmount.clone.git_directory import WITHOUT_USER

_FORM_BYTES = 16


class _NoHash:
    def update(self, _: bytes, /) -> None:
        pass

    def digest(self) -> bytes:
        return b""


class _Derived(Origin[bytes]):
    """A name is a prefix and a blob's raw id. The blob is checked before anything is made of it."""

    needs_network = has_streams = False
    is_derived = True
    keys_per_batch = 2048
    prefix_bytes: int

    def __init__(self, name: str, blobs: Fetcher[bytes], context: FetchContext) -> None:
        self.name = name
        self._blobs = blobs
        self._context = context

    def describe(self, name: bytes) -> str:
        return f"the content of {name[self.prefix_bytes :].hex()}"

    def check_for(self, name: bytes, size: int | None) -> Check:
        return Check("nothing", _NoHash(), b"")

    async def fetch_batch(self, names: Sequence[bytes], receiver: Receiver[bytes]) -> None:
        digests: dict[bytes, Digest] = {}

        async def fetch(name: bytes) -> None:
            try:
                digests[name] = await self._blobs.digest_of(BLOB + name[self.prefix_bytes :])
            except CasError as error:
                receiver.results[name] = error

        async def keep_waiting() -> None:  # The blobs have a time limit of their own.
            while True:
                receiver.progress(1)
                await trio.sleep(self._context.timeout / 4)

        with ungrouped():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(keep_waiting)
                await run_all([partial(fetch, name) for name in names], len(names))
                if digests:
                    await self._derive(digests, receiver)
                nursery.cancel_scope.cancel()

    async def _derive(self, digests: Mapping[bytes, Digest], receiver: Receiver[bytes]) -> None:
        raise NotImplementedError

    def _loose(self, name: bytes, digest: Digest) -> Iterator[bytes]:
        """For a worker thread. Not compressed, so that it is the same with any zlib."""
        key, header = BLOB + name[self.prefix_bytes :], b"blob %d\0" % digest.size
        checksum = zlib.adler32(header)
        yield b"\x78\x01" + _stored(header)
        for offset in range(0, digest.size, BLOCK_BYTES):
            length = min(BLOCK_BYTES, digest.size - offset)
            chunk = trio.from_thread.run(self._blobs.read, digest, offset, length, key)
            checksum = zlib.adler32(chunk, checksum)
            yield b"".join(_stored(chunk[at : at + 0x8000]) for at in range(0, length, 0x8000))
        yield _stored(b"", is_last=True) + checksum.to_bytes(4)


def _stored(data: bytes, *, is_last: bool = False) -> bytes:
    """A block of a deflate stream."""
    size = len(data)
    return bytes([is_last]) + (size | (size ^ 0xFFFF) << 16).to_bytes(4, "little") + data


class LooseObjects(_Derived):
    """Blobs in the form that git reads from a directory of objects."""

    prefix = b"git-loose:"
    prefix_bytes = len(prefix)

    async def _derive(self, digests: Mapping[bytes, Digest], receiver: Receiver[bytes]) -> None:
        for name, digest in digests.items():
            await run_blocking(receiver.add, name, self._loose(name, digest))


class CheckedOut(_Derived):
    """Blobs as git itself converts them, in a scratch repository."""

    prefix = b"git-checkout:"
    prefix_bytes = len(prefix) + _FORM_BYTES

    def __init__(
        self, name: str, blobs: Fetcher[bytes], context: FetchContext, settings: Mapping[str, str]
    ) -> None:
        super().__init__(name, blobs, context)
        self._options = [f"{key}={value}" for key, value in sorted(settings.items())]
        self._attributes: dict[bytes, bytes] = {}

    def prefix_for(self, attributes: str) -> bytes:
        form = sha256(os.fsencode(" ".join([*self._options, attributes]))).digest()[:_FORM_BYTES]
        self._attributes[self.prefix + form] = os.fsencode(attributes)
        return self.prefix + form

    async def _derive(self, digests: Mapping[bytes, Digest], receiver: Receiver[bytes]) -> None:
        most = self._context.cache.scratch_bytes // 2  # Each is there as an object and as a file.
        for group in groups_by_size(digests.items(), lambda item: item[1].size, most):
            await self._convert(dict(group), receiver)

    async def _convert(self, digests: Mapping[bytes, Digest], receiver: Receiver[bytes]) -> None:
        def hand_over() -> None:
            for name in digests:
                with (folder / "tree" / self._path(name)).open("rb") as file:
                    receiver.add(name, iter(partial(file.read, BLOCK_BYTES), b""))

        async with self._context.scratch_folder() as folder:
            await run_blocking(self._prepare, folder, digests)
            variables = {**WITHOUT_USER, "GIT_WORK_TREE": str(folder / "tree")}
            run = partial(git, folder / "git", variables=variables)
            lines = (f"100644 {n[self.prefix_bytes :].hex()}\t{self._path(n)}\n" for n in digests)
            await run("update-index", "--index-info", given="".join(lines).encode())
            await run(*(w for each in self._options for w in ("-c", each)), "checkout-index", "-a")
            await run_blocking(hand_over)

    def _path(self, name: bytes) -> str:
        return f"{name[: self.prefix_bytes].hex()}/{name[self.prefix_bytes :].hex()}"

    def _prepare(self, folder: Path, digests: Mapping[bytes, Digest]) -> None:
        is_sha1 = len(next(iter(digests))) - self.prefix_bytes == 20
        BareRepository(folder / "git").create("sha1" if is_sha1 else "sha256")
        for part in ("tree", "git/info"):
            (folder / part).mkdir()
        rules = (b"%b/* %b\n" % (p.hex().encode(), words) for p, words in self._attributes.items())
        (folder / "git/info/attributes").write_bytes(b"".join(rules))
        for name, digest in digests.items():
            object_id = name[self.prefix_bytes :].hex()
            (place := folder / "git/objects" / object_id[:2]).mkdir(exist_ok=True)
            with (place / object_id[2:]).open("wb") as file:
                file.writelines(self._loose(name, digest))
