"""Spares start-up the imports that our libraries make and that we seldom or never need.

docs/patches.md has what each stand-in saves.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A submodule may be listed only if it is always reached as `from package import submodule`.
_SELDOM_USED = (
    "asyncio",
    "grpc.aio",
    "google.protobuf.internal.python_message",  # The slow twin of protobuf's C extension.
    "ssl",
)
_IS_KNOWN_PYTHON = sys.version_info < (3, 15)  # A later one imports everything as usual.
_withdrawing = threading.Lock()


class _LazyModule(ModuleType):
    """Imports its module when an attribute is first used. `LazyLoader` does so at `import`."""

    def __init__(self, name: str, **given: object) -> None:
        super().__init__(name)
        vars(self).update(given, __spec__=ModuleSpec(name, None))

    def __getattr__(self, attribute: str) -> Any:
        _withdraw(self)
        return getattr(import_module(self.__name__), attribute)

    def __setattr__(self, attribute: str, value: object) -> None:
        _withdraw(self)
        setattr(import_module(self.__name__), attribute, value)


def _stand_in(module: _LazyModule) -> None:
    if _IS_KNOWN_PYTHON:
        sys.modules.setdefault(module.__name__, module)


def _withdraw(module: _LazyModule) -> None:
    with _withdrawing:
        if sys.modules.get(module.__name__) is module:
            del sys.modules[module.__name__]


def defer_seldom_used() -> None:
    for name in _SELDOM_USED:
        _stand_in(_LazyModule(name))


@contextmanager
def standing_in(name: str, **attributes: object) -> Iterator[None]:
    """Within the block, the module is not imported for the sake of these attributes."""
    module = _LazyModule(name, __path__=None, **attributes)
    _stand_in(module)
    try:
        yield
    finally:
        _withdraw(module)


def import_all(names: tuple[str, ...]) -> None:
    """Imports ahead of need. Whoever needs a module that is broken will be told then."""
    for name in names:
        with suppress(Exception):
            import_module(name)
