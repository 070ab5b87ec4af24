"""The kinds of event in a journal, and the rows that describe inodes."""

from array import array
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from xxhash import xxh3_64_intdigest

from cas.errors import CasError
from cas.sources.moving import MovingDirectory
from cas.tree import Deferred, Directory, Entry
from fsmount.fs.handover.files import Event
from fsmount.view.marks import content_hash
from fsmount.view.nodes import Node

# An event is a tuple: one of these, and then what is beside it.
CONSTANTS = 0  # A dictionary.
SHOWN = 1  # The fields of a `Shown`. The notes are None if they are as before.
EARLIER = 2  # The fields of an `Earlier`.
FILES = 3  # A directory's number, lookups to add, and plain files' numbers, names and times.
ROWS = 4  # A directory's number, lookups to add, and the fields of some `Row`s.
FORGOTTEN = 5  # Numbers, and the lookups to take from each.
ENTERED = 6  # The numbers of directories that the kernel may know anything about.
EDITION = 7  # A directory's number, an edition, its check or None, and the current edition.
SUSPECT = 8  # A request, and how many daemons will have died in it if this one does.

FILE, DIRECTORY, MOVING = range(3)


class Row(NamedTuple):
    """An inode, as far as is needed to find its entry again and to show it as before."""

    number: int
    name: bytes
    mtime_ns: int
    check: int  # See `check_of`.
    mark: tuple[int, int, int, int] | None = None
    kind: int = FILE
    is_retired: bool = False


class Earlier(NamedTuple):
    """A revision that is no longer shown, but may still be read."""

    place: bytes  # Of its moving directory.
    answers: bytes  # Those of its notes, in `marshal`'s encoding.
    numbers: list[int]  # The inodes that it took with it.


class Unbound(Deferred):
    """Stands for the entry of an inherited inode, until that has been found. It equals no other."""

    __slots__ = ("parent", "row")
    fingerprint = identity = b"unbound"

    def __init__(self, row: Row, parent: int) -> None:
        self.row, self.parent = row, parent

    @property
    def weight(self) -> int:
        return 0

    def peek(self) -> None:
        return None

    async def resolve(self) -> NoReturn:
        raise CasError("its entry has not been found since the restart")


def check_of(path_hash: int, entry: Entry) -> int:
    """Returns a hash that is equal only for the same content at the same path."""
    if isinstance(entry, MovingDirectory):
        return xxh3_64_intdigest(entry.identity, path_hash)
    return content_hash(path_hash, entry)


def events_of(parent: int, lookups: int, nodes: Sequence[Node]) -> list[Event]:
    """Describes nodes in one directory. Most are files whose number is their check."""
    plain = [
        node
        for node in nodes
        if not (node.mark or node.path_hash or node.is_retired or type(node.entry) is Unbound)
    ]
    events: list[Event] = []
    if plain:
        numbers = array("Q", [node.number for node in plain]).tobytes()
        names = b"/".join([node.name for node in plain])
        times = [node.shown.mtime_ns for node in plain]
        is_one_time = times.count(times[0]) == len(times)
        events.append((FILES, parent, lookups, numbers, names, times[:1] if is_one_time else times))
    if len(plain) < len(nodes):
        described = set(plain)
        events.append((ROWS, parent, lookups, [_row(n) for n in nodes if n not in described]))
    return events


def _row(node: Node) -> tuple[object, ...]:
    entry, mark = node.entry, node.mark
    if isinstance(entry, Unbound):
        return *entry.row[:-1], node.is_retired
    if isinstance(entry, Directory):
        kind, check = MOVING if node.is_top else DIRECTORY, check_of(node.path_hash, entry)
    else:
        kind, check = FILE, mark.content if mark else node.number
    mtime_ns = (mark or node.shown).mtime_ns
    return node.number, node.name, mtime_ns, check, mark and tuple(mark), kind, node.is_retired
