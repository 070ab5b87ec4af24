"""Records what the kernel is told, before it is told, so that another daemon can carry on.

A kill can therefore leave a count of lookups too high, which costs memory, but never too low.
"""

import logging
import marshal
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from cas.fetching.ledger import Ledger, Shown
from fsmount.fs.handover import events
from fsmount.fs.handover.events import Earlier, events_of
from fsmount.fs.handover.files import Event, JournalFiles
from fsmount.fs.handover.inheritance import Inheritance, Request
from fsmount.keeper.link import MARSHAL_VERSION
from fsmount.view.nodes import InodeTable, Node

log = logging.getLogger(__name__)

# Beside those that inodes need, the latest revisions stay for the listings that began in them.
_RECENT_REVISIONS, _RECENT_BYTES = 16, 4 << 20
_MOST_EDITIONS = 1024
_NODES_PER_FRAME = 4096
_LEAST_ROW_BYTES = 24
_SLACK_BYTES = 1 << 20


def sources_frame(ledger: Ledger) -> list[Event]:
    """Returns the part of a journal that says which revisions are shown."""
    return [(events.CONSTANTS, ledger.constants), *map(_shown_event, ledger.entries())]


def _shown_event(shown: Shown, *, has_notes: bool = True) -> Event:
    place, content, notes, *times = shown
    return events.SHOWN, place, content, notes.answers if has_notes else None, *times


class Journal:
    """Writes nothing until it is started, and so costs nothing in a mount without a keeper."""

    def __init__(self, inodes: InodeTable, past: Inheritance) -> None:
        self._inodes = inodes
        self._past = past
        self._files: JournalFiles | None = None
        self._staged: list[Event] = []
        self._retired: list[int] = []
        self._other_bytes, self._row_bytes = 0, _LEAST_ROW_BYTES
        self.is_settled: Callable[[], bool] = lambda: True  # Whether no switch is under way.
        past.ledger.on_change = self._note_shown

    def start(self) -> JournalFiles:
        """Writes all that is known so far, and from now on each change."""
        files = self._files = self._files or self._past.files or JournalFiles()
        self._write(None)
        return files

    def note_lookups(self, directory: Node, nodes: Sequence[Node]) -> None:
        if self._files and nodes:
            self._write(events_of(directory.number, 1, nodes))

    def note_forgotten(self, counts: Sequence[tuple[int, int]]) -> None:
        numbers = array("Q", [number for number, _ in counts]).tobytes()
        self._write([(events.FORGOTTEN, numbers, [lookups for _, lookups in counts])])

    def note_entered(self, directory: Node) -> None:
        self._write([(events.ENTERED, [directory.number])])

    def note_edition(self, directory: Node, edition: int, check: int | None) -> None:
        listed = self._past.listed
        checks = listed[directory.number] = listed.pop(directory.number, {})
        if check is None:
            checks.pop(edition, None)
        else:
            checks[edition] = check
        if len(listed) > _MOST_EDITIONS:
            del listed[next(iter(listed))]
        self._write([(events.EDITION, directory.number, edition, check, directory.edition)])

    def note_suspect(self, request: Request, deaths: int) -> None:
        if deaths:
            self._past.suspects[request] = deaths
        else:
            self._past.suspects.pop(request, None)
        self._write([(events.SUSPECT, request, deaths)])

    def stage(self, changed: Sequence[Node], left: Sequence[Node]) -> None:
        """Takes what a switch has changed or left behind, for one frame with its new revision."""
        held = [node for node in (*changed, *left) if node.number in self._inodes]
        self._staged += _grouped(held, lambda _: 0)
        self._retired += [node.number for node in left]

    def _note_shown(self, shown: Shown, before: Shown | None) -> None:
        frame, self._staged = self._staged, []
        retired, self._retired = self._retired, []
        frame.append(_shown_event(shown, has_notes=not before or before.notes is not shown.notes))
        if self._files and before and before.content != shown.content:
            answers = marshal.dumps(before.notes.answers, MARSHAL_VERSION)
            self._past.earlier.append(Earlier(shown.place, answers, retired))
            frame.append((events.EARLIER, *self._past.earlier[-1]))
            self._drop_unneeded_revisions()
        self._write(frame)

    def _drop_unneeded_revisions(self) -> None:
        kept, size = [], 0
        for age, each in enumerate(reversed(self._past.earlier)):
            each.numbers[:] = filter(self._inodes.__contains__, each.numbers)
            if each.numbers or (age < _RECENT_REVISIONS and size < _RECENT_BYTES):
                kept.append(each)
            size += len(each.answers)
        self._past.earlier[:] = reversed(kept)

    def _write(self, frame: list[Event] | None) -> None:
        """Appends a frame. Without one, or once much is out of date, it writes the whole anew."""
        if (files := self._files) is None:
            return
        try:
            if frame is not None:
                files.append(frame)
                needed = self._other_bytes + self._row_bytes * len(self._inodes)
                if files.size < needed * 3 // 2 + _SLACK_BYTES or not self.is_settled():
                    return
            self._drop_unneeded_revisions()
            files.replace(self._frames())
            row_bytes = (files.size - self._other_bytes) // len(self._inodes)
            self._row_bytes = max(_LEAST_ROW_BYTES, min(row_bytes, 2048))
        except (OSError, ValueError) as error:  # A journal with a gap would restore wrong inodes.
            log.error("the mount will not outlive this daemon: cannot write its journal: %s", error)
            self._files = None
            with suppress(OSError):
                files.discard()

    @property
    def is_whole(self) -> bool:
        return self._files is not None

    def _frames(self) -> Iterator[list[Event]]:
        past, inodes = self._past, self._inodes
        first = sources_frame(past.ledger)
        first += [(events.EARLIER, *each) for each in past.earlier]
        first += [(events.SUSPECT, *each) for each in past.suspects.items() if each[1]]
        self._other_bytes = len(marshal.dumps(first, MARSHAL_VERSION))
        yield first
        forgotten: dict[int, Node] = {}  # The kernel can forget a directory before its entries.
        remaining = iter(inodes)
        while nodes := list(islice(remaining, _NODES_PER_FRAME)):
            for parent in {node.parent for node in nodes}:
                while parent and parent.number not in inodes and parent.number not in forgotten:
                    forgotten[parent.number], parent = parent, parent.parent
            entered = [n.number for n in nodes if n.entered or n.is_awaited]
            frame = [*_grouped(nodes, lambda node: node.lookups), (events.ENTERED, entered)]
            frame += [(events.EDITION, n.number, -1, None, n.edition) for n in nodes if n.edition]
            yield frame
        yield _grouped(forgotten.values(), lambda _: 0)
        yield [
            (events.EDITION, number, edition, check, inodes[number].edition)
            for number, checks in past.listed.items()
            if number in inodes
            for edition, check in checks.items()
        ]


def _grouped(nodes: Iterable[Node], lookups: Callable[[Node], int]) -> list[Event]:
    groups = defaultdict(list)
    for node in nodes:
        if node.parent:
            groups[node.parent.number, lookups(node)].append(node)
    return [event for key, group in groups.items() for event in events_of(*key, group)]
