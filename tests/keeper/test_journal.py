"""The journal gives back exactly the inodes and counts that the table has, wherever it is cut."""

import os
import random
from contextlib import closing

import pytest

from cas.fetching.ledger import Ledger
from cas.tree import FixedDirectory, Symlink
from fsmount.fs.handover import journal as journal_module
from fsmount.fs.handover.files import JournalFiles, UnrestorableError
from fsmount.fs.handover.inheritance import Inheritance
from fsmount.fs.handover.journal import Journal
from fsmount.view.nodes import InodeTable, Node


def inherited(files):
    nodes = Inheritance(Ledger(), JournalFiles(files.descriptors)).nodes
    assert all(node.entry.parent in (1, *nodes) for node in nodes.values() if node.lookups)
    return {number: (node.name, node.lookups) for number, node in nodes.items() if node.lookups}


def held(table):
    return {node.number: (node.name, node.lookups) for node in table if node.parent}


@pytest.mark.parametrize("seed", range(3))
def test_it_follows_lookups_and_stays_small(monkeypatch, seed):
    monkeypatch.setattr(journal_module, "_SLACK_BYTES", 2000)
    generator, table = random.Random(seed), InodeTable(Node(None, b"", FixedDirectory({})))
    journal = Journal(table, Inheritance(Ledger()))
    with closing(journal.start()) as files:
        for step in range(3000):
            node = generator.choice(list(table))
            if isinstance(node.entry, FixedDirectory) and len(list(node.lineage())) < 4:
                found = [
                    table.find(node, name, FixedDirectory({}) if name < b"c" else Symlink(name))
                    for name in generator.sample([b"a", b"b", b"c", b"\xff d"], 2)
                ]
                for each in found:
                    table.count_lookup(each)
                journal.note_lookups(node, found)
            if node.parent and generator.random() < 0.6:
                table.forget(node.number, lookups := generator.randint(1, node.lookups))
                journal.note_forgotten([(node.number, lookups)])
            assert step % 50 or inherited(files) == held(table)
            assert files.size < 12_000


def test_a_frame_that_was_cut_short_counts_for_nothing():
    table = InodeTable(root := Node(None, b"", FixedDirectory({})))
    journal = Journal(table, Inheritance(Ledger()))
    with closing(journal.start()) as files:
        before = files.size
        table.count_lookup(node := table.find(root, b"name", Symlink(b"target")))
        journal.note_lookups(root, [node])
        assert inherited(files) == held(table) != {}
        current = max(files.descriptors, key=lambda each: os.fstat(each).st_size)
        for size in reversed(range(before, files.size)):
            os.ftruncate(current, size)
            assert inherited(files) == {}


def test_a_journal_that_cannot_be_written_is_not_trusted(monkeypatch):
    journal = Journal(InodeTable(Node(None, b"", FixedDirectory({}))), Inheritance(Ledger()))
    with closing(journal.start()) as files:
        monkeypatch.setattr(os, "pwritev", lambda *_: 1)
        journal.note_forgotten([(5, 1)])
        assert not journal.is_whole
        with pytest.raises(UnrestorableError, match="no journal"):
            inherited(files)
