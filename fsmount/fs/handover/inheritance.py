"""Reads the journal that the last daemon has left."""

from array import array
from collections.abc import Iterable
from itertools import cycle

from cas.fetching.ledger import Ledger, Shown
from cas.fetching.notes import Notes
from fsmount.fs.handover import events
from fsmount.fs.handover.events import FILE, Earlier, Row, Unbound
from fsmount.fs.handover.files import Event, JournalFiles, UnrestorableError
from fsmount.view.nodes import Node

Request = tuple[object, ...]  # A handler's name, an inode number, and a name or an offset.


class Inheritance:
    """What the kernel holds, and the revisions that it is from. A first daemon has an empty one."""

    def __init__(self, ledger: Ledger, files: JournalFiles | None = None) -> None:
        self.files = files
        self.ledger = ledger
        self.has_unverified_pages = False
        self.nodes: dict[int, Node] = {}  # Each is unbound. One without lookups is only a parent.
        self.entered: set[int] = set()
        self.editions: dict[int, int] = {}
        self.listed: dict[int, dict[int, int]] = {}  # By directory, the check of each edition.
        self.earlier: list[Earlier] = []  # The oldest comes first.
        self.suspects: dict[Request, int] = {}
        if files:
            self.ledger.is_inherited = self.ledger.is_resuming = True
            try:
                for event in files.events():
                    self._take(event)
            except (ValueError, TypeError, KeyError, EOFError) as error:
                raise UnrestorableError(f"the journal is damaged: {error!r}") from None

    def _take(self, event: Event) -> None:
        match event:
            case events.FILES, parent, lookups, packed, names, times:
                numbers = array("Q", packed).tolist()
                self._add(
                    parent, lookups, map(Row, numbers, names.split(b"/"), cycle(times), numbers)
                )
            case events.ROWS, parent, lookups, rows:
                self._add(parent, lookups, map(Row._make, rows))
            case events.FORGOTTEN, numbers, counts:
                for number, lookups in zip(array("Q", numbers), counts, strict=True):
                    self._forget(number, lookups)
            case events.ENTERED, numbers:
                self.entered.update(numbers)
            case events.EDITION, number, edition, check, current:
                checks, self.editions[number] = self.listed.setdefault(number, {}), current
                if check is None:
                    checks.pop(edition, None)
                else:
                    checks[edition] = check
            case events.SHOWN, place, content, answers, *times:
                shown = self.ledger.inherited
                notes = shown[place].notes if answers is None else Notes(answers)
                shown[place] = Shown(place, content, notes, *times)
            case events.EARLIER, *fields:
                self.earlier.append(Earlier(*fields))
            case events.CONSTANTS, constants:
                self.ledger.constants |= constants
            case events.SUSPECT, request, deaths:
                self.suspects[request] = deaths
            case _:
                raise ValueError(event[0])

    def _add(self, parent: int, lookups: int, rows: Iterable[Row]) -> None:
        nodes = self.nodes
        for row in rows:
            node = Node(None, row.name, Unbound(row, parent))
            node.number, node.is_retired, node.lookups = row.number, row.is_retired, lookups
            if known := nodes.get(row.number):
                node.lookups += known.lookups
            nodes[row.number] = node

    def _forget(self, number: int, lookups: int) -> None:
        if (node := self.nodes.get(number)) is None:
            return
        node.lookups = max(0, node.lookups - lookups)
        if not node.lookups:
            assert isinstance(node.entry, Unbound)
            if node.entry.row.kind == FILE:
                del self.nodes[number]
            self.entered.discard(number)
            self.editions.pop(number, None)
            self.listed.pop(number, None)
