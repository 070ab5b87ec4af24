"""The FUSE operations of a clone: those of the layer, and files that are made for one caller."""

import errno
import os
from contextlib import suppress
from typing import NamedTuple, Protocol

import trio

from cas.errors import CasError
from cas.util.linux import memory_file
from fsmount.clone.checkout_operations import CheckoutOperations
from fsmount.clone.layer import CloneLayer
from fsmount.clone.objects import Links
from fsmount.clone.placement import ESSENTIAL
from fsmount.clone.served import Answers, GitDirectory
from fsmount.clone.state import Repository
from fsmount.edits.attributes import LayerAttributes
from fsmount.edits.inodes import Inode
from fsmount.edits.operations import Caller, Entry
from fsmount.fs.binding import NAME_ONLY, pyfuse3
from fsmount.fs.filesystem import contained

_ANSWER_SECONDS = 1.0  # By then the hook has opened it.


class Made(NamedTuple):
    """The content of a file that only one caller is shown."""

    text: bytes
    mtime_ns: int = 0


class GitService(Protocol):
    """What the requests in a git directory are passed on to."""

    async def answer(self, repository: Repository, name: bytes, place: bytes, caller: int) -> bytes:
        """The monitor's, for the git directory that is at `place`."""

    async def index_for(self, repository: Repository, name: bytes, caller: int) -> Made | None:
        """None if the caller is to see the real one."""

    async def may_write_index(self, caller: int) -> bool: ...

    async def note_removal(self) -> None:
        """Is called before one of the `ESSENTIAL` files of `.git` is removed."""


def _repository_with_index(directory: Inode, name: bytes) -> Repository | None:
    """Besides `index`, git gives its hooks `index.lock`, `next-index-N.lock` and the like."""
    if b"index" in name and directory.lower and isinstance(directory.lower.entry, GitDirectory):
        return directory.lower.entry.repository
    return None


class _Attributes(LayerAttributes):
    def of(self, inode: Inode) -> Entry:
        attributes = super().of(inode)
        if inode.links and _repository_with_index(*inode.links[0]):
            attributes.entry_timeout = 0  # The name is asked for anew, but the pages stay.
        return attributes


class CloneOperations(CheckoutOperations):
    """Until `service` is set, it is the plain layer."""

    layer_class = CloneLayer
    attributes_class = _Attributes
    layer: CloneLayer
    service: GitService | None = None

    async def lookup(self, parent: int, name: bytes, caller: Caller) -> Entry:
        directory = self.inodes[parent]
        is_question = directory.lower and isinstance(directory.lower.entry, Answers)
        may_be_made = is_question or _repository_with_index(directory, name)
        if may_be_made and (entry := await self._made_entry(parent, name, caller)):
            return entry
        return await super().lookup(parent, name, caller)

    @contained("answer git in")
    async def _made_entry(self, parent: int, name: bytes, caller: Caller) -> Entry | None:
        directory, made = self.inodes[parent], None
        assert directory.lower
        if isinstance(answers := directory.lower.entry, Answers):
            if self.service is None:
                raise pyfuse3.FUSEError(errno.ENOENT)
            place = directory.place.rsplit(b"/", 2)[0]
            made = Made(await self.service.answer(answers.repository, name, place, caller.pid))
            self._nursery.start_soon(self._forget_soon, parent, name)
        elif self.service and (repository := _repository_with_index(directory, name)):
            made = await self.service.index_for(repository, name, caller.pid)
        if made is None:
            return None
        with memory_file("made") as file:
            file.write(made.text)
            file.flush()
            os.fchmod(file.fileno(), 0o444)
            os.utime(file.fileno(), ns=(made.mtime_ns, made.mtime_ns))
            entry = self._entry(self.inodes.new_in_memory(os.dup(file.fileno())))
        entry.entry_timeout = 0
        return entry

    async def _forget_soon(self, parent: int, name: bytes) -> None:
        await trio.sleep(_ANSWER_SECONDS)
        with suppress(CasError):
            await self.pages.forget_names([(parent, name)])

    async def readdir(self, number: int, offset: int, token: pyfuse3.ReaddirToken) -> None:
        node = self.inodes[number].lower
        if node and isinstance(node.entry, Links):
            await self._list_links(number, node.entry, offset, token)
        else:
            await super().readdir(number, offset, token)

    @contained("list")
    async def _list_links(
        self, number: int, links: Links, offset: int, token: pyfuse3.ReaddirToken
    ) -> None:
        """git lists every blob before it writes a tree, and an inode for each would take seconds.

        So the attributes of one, which the kernel will not use, are given with every name.
        """
        names = await links.names(offset)
        if names and (first := await self.layer.find(self.inodes[number], names[0])):
            attributes = self._attributes.of(first)
            attributes.entry_timeout = NAME_ONLY
            for position, name in enumerate(names, offset + 1):
                if not pyfuse3.readdir_reply(token, name, attributes, position):
                    break
                first.lookups += 1  # With the shim this is too many, and only keeps it in memory.

    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, caller: Caller
    ) -> tuple[pyfuse3.FileInfo, Entry]:
        is_index = self.service and _repository_with_index(self.inodes[parent], name)
        if self.service and is_index and not await self.service.may_write_index(caller.pid):
            raise pyfuse3.FUSEError(errno.EEXIST)  # As if another git held the lock.
        return await super().create(parent, name, mode, flags, caller)

    async def unlink(self, parent: int, name: bytes, caller: Caller) -> None:
        if name in ESSENTIAL and self.service and self.inodes[parent].place == b"/.git":
            await self.service.note_removal()
        await super().unlink(parent, name, caller)
