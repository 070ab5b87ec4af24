"""The package's copyright file, from what each bundled library says of itself."""

import re
from collections.abc import Iterable
from importlib.metadata import Distribution
from pathlib import Path

_LICENCE_FILE = re.compile(r"licen[cs]e|copying|notice", re.IGNORECASE)
_INTRODUCTION = """\
This package bundles the Python libraries below, unchanged, in /usr/lib/fsmount.
'pip download --no-deps --no-binary :all: NAME==VERSION' fetches the source of one.
"""


def copyright_text(bundled: Iterable[Distribution]) -> str:
    in_order = sorted(bundled, key=lambda each: each.name.lower())
    return "\n".join([_INTRODUCTION, *map(_section, in_order)])


def _section(library: Distribution) -> str:
    prefix = re.sub(r"[-_.]+", "_", library.name).lower() + "-"
    folders = Path(str(library.locate_file(""))).glob("*.dist-info")
    [folder] = (each for each in folders if each.name.lower().startswith(prefix))
    texts = [
        path.read_text(errors="replace").strip()
        for path in sorted(folder.rglob("*"))
        if path.is_file() and _LICENCE_FILE.search(str(path.relative_to(folder)))
    ]
    stated = library.metadata.get_all("License-Expression") or library.metadata.get_all("License")
    if not texts and not stated:
        raise SystemExit(f"{library.name} states no licence, so it cannot be bundled")
    heading = f"{'=' * 79}\n{library.name} {library.version}"
    return "\n\n".join([heading, *(f"Licence: {each}" for each in stated or ()), *texts]) + "\n"
