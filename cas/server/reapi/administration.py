"""Answers `fsmount store`: in the server if that runs, and otherwise in the command itself."""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from cas.errors import InputError
from cas.server.reapi.directory import INDEX
from cas.server.reapi.inventory import Inventory
from cas.server.reapi.local import LocalStore
from cas.server.reapi.settings import MAX_STORE_SIZE
from cas.server.reapi.store import Store

Message = dict[str, Any]


def answer(store: Store | None, request: Message) -> Message:
    """Blocks."""
    if not isinstance(store, LocalStore):
        raise InputError(
            "this store holds nothing, as its server keeps everything in its --upstream; "
            "to remove a push there, push under its URI with --expire-after 0"
        )
    try:
        match request:
            case {"command": "list"}:
                return Inventory(store).describe()
            case {"command": "remove", "name": str(name), "all": bool(takes_all)}:
                return {"items": Inventory(store).remove(name, takes_all=takes_all)}
    except sqlite3.Error as error:
        raise InputError(f"cannot use the store: {error}") from None
    raise InputError("the server does not know that command; restart it")


def answer_without_server(path: Path, request: Message) -> Message:
    """The caller has the store's lock."""
    if not (path / INDEX).stat().st_size:
        return answer(None, request)
    try:
        with closing(LocalStore(path, MAX_STORE_SIZE)) as store:
            return answer(store, request)
    except sqlite3.Error as error:
        raise InputError(f"cannot open the store {path}: {error}") from None
