"""The lock file: what each source resolved to, so that another machine can mount the same."""

import json
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from cas.clients.reapi.qualifiers import COMMIT, is_credential
from cas.errors import InputError
from cas.sources.source import Revision
from cas.sources.spec import SourceSpec
from cas.util.durable import replacing
from cas.util.text import quoted, read_saved_text, redacted

FORMAT = 1

_MAX_LOCK_BYTES = 16 << 20


def _declaration(source: SourceSpec) -> dict[str, Any]:
    """What the user asked for, less secrets, and less the paths of one machine."""
    qualifiers = {name: v for name, v in source.qualifiers.items() if not is_credential(name)}
    return {"source": redacted(source.written or source.text), "qualifiers": qualifiers}


class LockFile:
    """The methods that read and write block."""

    def __init__(self, path: Path, *, is_binding: bool) -> None:
        self.path = path
        self.is_binding = is_binding
        self._entries: dict[str, dict[str, Any]] = {}
        self._noted: dict[str, dict[str, Any]] = {}

    def read(self) -> None:
        self._entries = self._read()

    def _read(self) -> dict[str, dict[str, Any]]:
        try:
            content = json.loads(read_saved_text(self.path, _MAX_LOCK_BYTES))
            if int(content["version"]) > FORMAT:
                raise InputError(f"{self.path} is from a newer fsmount; upgrade fsmount")
            entries = {name: dict(entry) for name, entry in content["sources"].items()}
            for entry in entries.values():
                texts = (entry["revision"], entry.get("exact_source", ""))
                "".join((*texts, *entry.get("exact_qualifiers", {}).values()))  # All must be text.
        except json.JSONDecodeError as error:
            problem = f"line {error.lineno}: {error.msg}"
            raise InputError(f"{self.path}, {problem}; mend or delete it") from None
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError(f"{self.path} is not a lock file of fsmount's") from None
        return entries

    def exact(self, name: str, source: SourceSpec) -> tuple[SourceSpec, str]:
        """The source that names what was locked, and the revision that it must turn out to be."""
        entry = self._entries.get(name)
        if entry is None or any(entry.get(k) != v for k, v in _declaration(source).items()):
            raise InputError(
                f"{self.path} does not have {quoted(name)} as it is now declared; "
                "mount without --locked, and run 'fsmount refresh'"
            )
        text, exact = entry.get("exact_source", source.text), entry.get("exact_qualifiers", {})
        qualifiers = {
            n: v for n, v in source.qualifiers.items() if (n, COMMIT in exact) != ("git.ref", True)
        }
        if text.startswith("cas:") and source.scheme != "cas":  # The server has applied them.
            source, qualifiers = replace(source, mirrors=()), {}
        return replace(source, text=text, qualifiers=qualifiers | exact), entry["revision"]

    def note(self, name: str, source: SourceSpec, revision: Revision) -> None:
        entry = _declaration(source) | {"revision": revision.id}
        if (text := revision.exact_source) and text == redacted(text):
            entry["exact_source"] = text
        if revision.exact_qualifiers:
            entry["exact_qualifiers"] = dict(revision.exact_qualifiers)
        self._noted[name] = entry

    def write(self, names: Collection[str]) -> None:
        """Only what was noted since the last time: the file may have been changed by others."""
        noted, self._noted = self._noted, {}
        if self.is_binding:
            return
        before = self._read() if self.path.exists() else {}
        entries = {name: entry for name, entry in (before | noted).items() if name in names}
        if entries != before:
            with replacing(self.path.resolve()) as file:
                content = {"version": FORMAT, "sources": entries}
                file.write(json.dumps(content, indent=2, sort_keys=True).encode() + b"\n")
