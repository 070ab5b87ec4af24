"""Reading and writing the lock file."""

import json

import pytest

from cas.errors import InputError
from cas.sources.source import Revision
from cas.sources.spec import SourceSpec
from fsmount.plan.lock import LockFile


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{\n<<<<<<< HEAD", "line 2: not valid JSON.*mend or delete it"),
        ('{"name": "other"}', "not a lock file"),
        ('{"version": 1, "sources": {"a": {}}}', "sources, a: 'revision' is missing"),
        ('{"version": 1, "sources": {"a": {"revision": 1}}}', "a: revision: it must be text"),
    ],
)
def test_a_mistake_in_a_lock_is_placed(tmp_path, text, expected):
    (tmp_path / "lock").write_text(text)
    with pytest.raises(InputError, match=expected):
        LockFile(tmp_path / "lock", is_binding=True).read()


def test_a_lock_costs_each_source_its_own_entry_and_keeps_what_others_wrote(tmp_path, monkeypatch):
    path, names = tmp_path / "lock", [f'é "{number}"' for number in range(30)]
    lock, handled = LockFile(path, is_binding=False), []
    dumps, loads = json.dumps, json.loads
    monkeypatch.setattr(json, "dumps", lambda *a, **k: handled.append(t := dumps(*a, **k)) or t)
    monkeypatch.setattr(json, "loads", lambda text, **k: handled.append(text) or loads(text, **k))

    def resolve(lock, name, revision):
        lock.note(name, SourceSpec("urn:a", qualifiers={"q": "a\nb"}), Revision(None, revision))
        lock.write(set(names))

    for name in names:
        resolve(lock, name, "first")
    assert sum(map(len, handled)) < path.stat().st_size

    resolve(LockFile(path, is_binding=False), names[0], "another's")
    names.pop()
    resolve(lock, names[1], "second")
    document = loads(path.read_text())
    revisions = [document["sources"][name]["revision"] for name in names]
    assert (revisions[:3], len(document["sources"])) == (["another's", "second", "first"], 29)
    assert path.read_text() == dumps(document, indent=2, sort_keys=True) + "\n"
    lock.write(set())
    assert loads(path.read_text()) == {"sources": {}, "version": 1}
