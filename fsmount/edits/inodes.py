"""The entries of a writable mount that the kernel knows, and the descriptors of their files."""

import os
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

import trio

from cas.util.threads import run_blocking
from fsmount.edits.marks import LowerOrigin, origin_of
from fsmount.edits.names import Names
from fsmount.edits.syscalls import forced, path_of, status_of
from fsmount.edits.upper import Upper
from fsmount.view.marks import ROOT_NUMBER, next_number, number_on_disk
from fsmount.view.nodes import Node

_MOST_DESCRIPTORS = 256
_POWER = {os.O_PATH: 0, os.O_RDONLY: 1, os.O_RDWR: 2}


class Inode:
    """A file, directory or other entry, which is in the upper directory, the tree, or both."""

    __slots__ = (
        "access",
        "children",
        "copying",
        "descriptor",
        "former",
        "is_placed",
        "is_stub",
        "links",
        "lookups",
        "lower",
        "missing",
        "names",
        "noted",
        "number",
        "upper",
    )

    def __init__(self, number: int, lower: Node | None, *, is_directory: bool) -> None:
        self.number = number
        self.lower = lower  # What gives it its content, or a directory more entries.
        self.missing: LowerOrigin | None = None  # Where `lower` should be, until it is found.
        self.upper: int | None = None  # Its inode number in the upper directory.
        self.is_stub = False
        self.is_placed = False  # Whether nothing that we did to put it in upper awaits a sync.
        self.links: list[tuple[Inode, bytes]] = []  # Those of its names that are known.
        self.former: tuple[Inode, bytes] | None = None  # The name that a refresh took from it.
        self.children: dict[bytes, Inode] | None = {} if is_directory else None
        self.names: Names | None = None  # Of a directory that has been listed.
        self.lookups = 0
        self.descriptor: int | None = None
        self.access = os.O_PATH
        self.copying: trio.Lock | None = None
        self.noted = 0  # The period in which it was last noted as touched.

    @property
    def is_directory(self) -> bool:
        return self.children is not None

    @property
    def parent(self) -> "Inode | None":
        return self.links[0][0] if self.links else None

    @property
    def is_in_kernel(self) -> bool:
        """Whether the kernel may have its content."""
        return self.upper is not None or (self.lower is not None and self.lower.is_in_kernel)

    @property
    def has_own_content(self) -> bool:
        return self.upper is not None and not self.is_stub

    @property
    def is_removed(self) -> bool:
        return not self.links and self.number != ROOT_NUMBER

    @property
    def place(self) -> bytes:
        """Its path, as `Upper` takes it."""
        names, inode = [], self
        while inode.links:
            inode, name = inode.links[0]
            names.append(name)
        return b"/".join([b"", *reversed(names)])

    @property
    def path(self) -> str:
        """For messages."""
        if self.is_removed:
            return self.lower.path if self.lower else "a removed file"
        return os.fsdecode(self.place) or "/"


class Inodes:
    """Keeps each inode until the kernel has forgotten it, and all that is in it."""

    def __init__(self, upper: Upper, lower: Node) -> None:
        self._upper = upper
        self.root = Inode(ROOT_NUMBER, lower, is_directory=True)
        self.root.upper = os.stat(upper.at(b"")).st_ino
        self._by_number = {ROOT_NUMBER: self.root}
        self._by_upper: dict[int, Inode] = {}
        self._copied: dict[int, int] = {}  # So that a copy keeps the number that it had.
        self._in_memory = count(2**64)  # In place of numbers in the upper directory.
        self._open: OrderedDict[Inode, None] = OrderedDict()
        self.arrivals: list[Inode] | None = None  # If set, it gets each that is given a name.
        self.keeps_stubs = False  # If so, a stub stays for as long as it has a name.

    def __len__(self) -> int:
        return len(self._by_number)

    def __iter__(self) -> Iterator[Inode]:
        return iter(self._by_number.values())

    def __contains__(self, number: int) -> bool:
        return number in self._by_number

    def __getitem__(self, number: int) -> Inode:
        return self._by_number[number]

    def get(self, number: int) -> Inode:
        return self._by_number.get(number, self.root)

    def new(self, lower: Node | None, upper: int | None, *, is_directory: bool) -> Inode:
        """Or the one that another hard link has led to."""
        if upper in self._by_upper:
            return self._by_upper[upper]
        number = lower.number if lower else 0
        if upper is not None:
            number = self._copied.get(upper) or (is_directory and number) or number_on_disk(upper)
        while number in self._by_number:
            number = next_number(number)
        inode = self._by_number[number] = Inode(number, lower, is_directory=is_directory)
        if upper is not None:
            inode.upper, self._by_upper[upper] = upper, inode
        return inode

    def new_in_memory(self, descriptor: int) -> Inode:
        """A file that is in no directory, and whose descriptor is closed once it is forgotten."""
        inode = self.new(None, next(self._in_memory), is_directory=False)
        self.keep(inode, descriptor, os.O_RDWR)
        return inode

    def note_copy(self, inode: Inode, upper: int) -> None:
        inode.upper, self._by_upper[upper], self._copied[upper] = upper, inode, inode.number

    def attach(self, parent: Inode, name: bytes, inode: Inode, *, is_lower: bool = False) -> None:
        """Gives it a name. Finding one in lower adds nothing to the listing, which may omit it."""
        assert parent.children is not None
        parent.children[name] = inode
        inode.links.append((parent, name))
        if parent.names is not None and not is_lower:
            parent.names.add(name)
        if self.arrivals is not None:
            self.arrivals.append(inode)

    def detach(self, parent: Inode, name: bytes) -> Inode:
        assert parent.children is not None
        inode = parent.children.pop(name)
        inode.links.remove((parent, name))
        return inode

    def forget(self, inode: Inode, lookups: int = 0) -> None:
        inode.lookups -= lookups
        pending = [inode]
        while pending:
            inode = pending.pop()
            if inode.lookups > 0 or inode.children or self.get(inode.number) is not inode:
                continue
            if inode is self.root or (self.keeps_stubs and inode.is_stub and inode.links):
                continue
            del self._by_number[inode.number]
            if inode.upper is not None:
                del self._by_upper[inode.upper]
                if inode.descriptor is not None and not os.fstat(inode.descriptor).st_nlink:
                    self._copied.pop(inode.upper, None)
            self._close(inode)
            for parent, name in list(inode.links):
                self.detach(parent, name)
                pending.append(parent)

    @contextmanager
    def holding(self, inode: Inode) -> Iterator[Inode]:
        """Keeps it in the table meanwhile, and lets it go if nobody else needs it."""
        inode.lookups += 1
        try:
            yield inode
        finally:
            self.forget(inode, 1)

    def origin_of(self, inode: Inode) -> LowerOrigin | None:
        """Reads the mark of a regular file or a directory."""
        return None if inode.upper is None else origin_of(self.file_of(inode), None)

    def status(self, inode: Inode) -> os.stat_result:
        if inode.descriptor is None and (status := status_of(self._upper.at(inode.place))):
            return status
        return os.fstat(self.descriptor(inode))

    def descriptor(self, inode: Inode, access: int = os.O_PATH) -> int:
        """Good until the next await. One that has lost its name keeps its descriptor."""
        if inode.descriptor is None:
            if inode.is_removed:
                raise FileNotFoundError(2, "it has been removed")
            place = self._upper.at(inode.place)
            self.keep(inode, forced(os.open, place, access | os.O_NOFOLLOW), access)
        elif _POWER[access] > _POWER[inode.access]:
            self.keep(inode, forced(os.open, path_of(inode.descriptor), access), access)
        elif inode in self._open:
            self._open.move_to_end(inode)
        assert inode.descriptor is not None
        return inode.descriptor

    async def in_thread(
        self, inode: Inode, call: Callable[[int], None], access: int = os.O_RDONLY
    ) -> None:
        """Makes a call that waits for the disk, with a descriptor of its own."""
        descriptor = os.dup(self.descriptor(inode, access))
        try:
            await run_blocking(call, descriptor)
        finally:
            os.close(descriptor)

    def file_of(self, inode: Inode) -> bytes:
        """For calls that follow symlinks. Good until the next await."""
        return path_of(self.descriptor(inode))

    def keep(self, inode: Inode, descriptor: int, access: int) -> None:
        self._close(inode)
        inode.descriptor, inode.access, self._open[inode] = descriptor, access, None
        if len(self._open) > _MOST_DESCRIPTORS:
            oldest, _ = self._open.popitem(last=False)
            if not oldest.is_removed:
                self._close(oldest)

    def close(self) -> None:
        for inode in self:
            self._close(inode)

    def _close(self, inode: Inode) -> None:
        self._open.pop(inode, None)
        descriptor, inode.descriptor = inode.descriptor, None
        if descriptor is not None:
            os.close(descriptor)
