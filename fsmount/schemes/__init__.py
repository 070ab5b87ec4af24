"""One module for each kind of source text. Each has `open_source(rest, source, context)`.

`rest` is what follows the scheme. The qualifier `directory` is applied by the caller.
"""

from collections.abc import Collection

from cas.clients.reapi.qualifiers import DIRECTORY
from cas.errors import InputError
from cas.util.text import quoted
from fsmount.settings import Source


def refuse_unused(
    source: Source, qualifiers: Collection[str] = (), *, remote: bool = False
) -> None:
    """An option that would be ignored is a mistake."""
    if others := sorted(set(source.qualifiers) - {DIRECTORY, *qualifiers}):
        raise InputError(f"the qualifier {quoted(others[0])} does not apply to {source}")
    if source.mirrors:
        raise InputError(f"--mirror does not apply to {source}")
    if source.remote and not remote:
        raise InputError(f"--remote does not apply to {source}")
