"""The lock file: what each source resolved to, so that another machine can mount the same."""

import json
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from textwrap import indent
from typing import Any

from cas.clients.reapi.qualifiers import is_credential, pinned
from cas.errors import InputError
from cas.sources.source import Revision
from cas.sources.spec import SourceSpec
from cas.util.documents import Fields, json_object
from cas.util.durable import write_whole
from cas.util.text import quoted, read_saved_text, redacted

FORMAT = 1

_MAX_LOCK_BYTES = 16 << 20
# Such a download has never been hashed as a whole, so only its origin can tell if it is the same.
_READ_BY_RANGE = ("zip-index-", "etag-")


def _declaration(source: SourceSpec) -> dict[str, Any]:
    """Returns what the user asked for, without secrets or the paths of one machine."""
    qualifiers = {name: v for name, v in source.qualifiers.items() if not is_credential(name)}
    return {"source": redacted(source.written or source.text), "qualifiers": qualifiers}


def lock_entry(source: SourceSpec, revision: Revision) -> dict[str, Any]:
    entry = _declaration(source) | {"revision": revision.id}
    if (text := revision.exact_source) and text == redacted(text):
        entry["exact_source"] = text
    if revision.exact_qualifiers:
        entry["exact_qualifiers"] = dict(revision.exact_qualifiers)
    return entry


def checked_entries(sources: Fields) -> dict[str, dict[str, Any]]:
    for entry in map(sources.child, sources.values):
        if entry.optional("revision", str) is None:
            entry.refuse("'revision' is missing")
        entry.optional("exact_source", str)
        qualifiers = entry.child("exact_qualifiers")
        for name in qualifiers.values:
            qualifiers.required(name, str)
    return sources.values


def exact_source(entry: dict[str, Any], source: SourceSpec) -> SourceSpec:
    text, exact = entry.get("exact_source") or source.text, entry.get("exact_qualifiers") or {}
    qualifiers = pinned(source.qualifiers, exact)
    if entry["revision"].startswith(_READ_BY_RANGE):
        source = replace(source, remote=None)
    if text.startswith("cas:") and source.scheme != "cas":  # The server has applied them.
        source, qualifiers = replace(source, mirrors=()), {}
    return replace(source, text=text, qualifiers=qualifiers)


class LockFile:
    """A lock file. With --locked it is obeyed, and never written. Its methods block."""

    def __init__(self, path: Path, *, is_binding: bool) -> None:
        self.path = path
        self.is_binding = is_binding
        self._entries: dict[str, dict[str, Any]] = {}
        self._noted: dict[str, dict[str, Any]] = {}
        # The file as it was last seen, and the text of each entry. It is written once for each
        # source, so parsing and formatting all of it each time would cost their number squared.
        self._seen: tuple[bytes | None, dict[str, str]] = None, {}

    def read(self) -> None:
        self._entries = self._parse(read_saved_text(self.path, _MAX_LOCK_BYTES))

    def _parse(self, data: bytes) -> dict[str, dict[str, Any]]:
        try:
            document = json_object(data, str(self.path))
        except InputError as error:
            raise InputError(f"{error}; mend or delete it") from None
        document.check_format("version", FORMAT)
        if None in (document.values.get("version"), document.values.get("sources")):
            document.refuse("it is not a lock file of fsmount's")
        return checked_entries(document.child("sources"))

    def exact(self, name: str, source: SourceSpec) -> tuple[SourceSpec, str]:
        """Returns the source that names what was locked, and the revision that it must be."""
        entry = self._entries.get(name)
        if entry is None or any(entry.get(k) != v for k, v in _declaration(source).items()):
            raise InputError(
                f"{self.path} does not have {quoted(name)} as it is now declared; "
                "mount without --locked, and run 'fsmount refresh'"
            )
        return exact_source(entry, source), entry["revision"]

    def note(self, name: str, source: SourceSpec, revision: Revision) -> None:
        self._noted[name] = lock_entry(source, revision)

    @property
    def has_notes(self) -> bool:
        return bool(self._noted)

    def write(self, names: Collection[str]) -> None:
        """Writes only what was noted since the last time, as others may change the file too."""
        noted, self._noted = self._noted, {}
        if self.is_binding:
            return
        data = read_saved_text(self.path, _MAX_LOCK_BYTES) if self.path.exists() else None
        if data != self._seen[0]:
            self._seen = data, {} if data is None else _formatted(self._parse(data))
        before = self._seen[1]
        texts = before | _formatted(noted)
        for name in texts.keys() - names:
            del texts[name]
        if texts != before:
            data = _document(texts)
            write_whole(self.path.resolve(), data)
            self._seen = data, texts


def _formatted(entries: Mapping[str, dict[str, Any]]) -> dict[str, str]:
    """Returns each entry with its name, indented for its place in the file."""
    return {
        name: indent(f"{json.dumps(name)}: {json.dumps(entry, indent=2, sort_keys=True)}", " " * 4)
        for name, entry in entries.items()
    }


def _document(texts: Mapping[str, str]) -> bytes:
    entries = ",\n".join(map(texts.__getitem__, sorted(texts)))
    sources = f"{{\n{entries}\n  }}" if texts else "{}"
    return f'{{\n  "sources": {sources},\n  "version": {FORMAT}\n}}\n'.encode()
