"""Tells the hook of one repository which paths git has to look at again."""

import logging
import os
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path

import trio

from cas.errors import CasError
from fsmount.clone.state import Repository
from fsmount.edits.errors import DAMAGE
from fsmount.edits.layer import Layer
from fsmount.edits.lower import is_directory
from fsmount.edits.survey import survey
from fsmount.sockets import serve_socket

log = logging.getLogger(__name__)

_MAX_TOKEN_BYTES = 4096
_REQUEST_SECONDS = 5.0


class Monitor:
    """Listens in a repository's own folder, where the hook finds it without a search."""

    def __init__(self, layer: Layer, repository: Repository) -> None:
        self._layer = layer
        self._commit = repository.commit.id.encode()
        self._prefix = os.fsencode(repository.path)

    async def serve(
        self, folder: Path, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
    ) -> None:
        # One that is left keeps an inode for the next mount, should the disk have none by then.
        await serve_socket(folder / "monitor", self._answer, task_status, is_left=True)

    async def _answer(self, stream: trio.SocketStream) -> None:
        with suppress(trio.BrokenResourceError):
            token = b""
            with trio.move_on_after(_REQUEST_SECONDS):
                while len(token) < _MAX_TOKEN_BYTES and (more := await stream.receive_some()):
                    token += more
            try:
                words = await self._changes(token.decode(errors="replace"))
            except (CasError, OSError) as error:
                log.error("cannot tell git what has changed: %s", error)
            else:
                await stream.send_all(b"\0".join([*words, b"end"]))

    async def _changes(self, token: str) -> list[bytes]:
        touched, prefix = self._layer.touched, self._prefix
        since, now = touched.since(token), touched.token()
        paths = [path async for path in (self._edited() if since is None else self._named(since))]
        if any(path.endswith(b"/") and prefix.startswith(path) for path in paths):
            return [now.encode(), b"", b"/"]  # A submodule itself has been moved or replaced.
        own = [path.removeprefix(prefix) for path in paths if path.startswith(prefix)]
        return [now.encode(), self._commit if since is None else b"", *dict.fromkeys(own)]

    async def _named(self, paths: list[bytes]) -> AsyncIterator[bytes]:
        for path in paths:
            if path.endswith(b"/"):
                yield path
                yield path[:-1]
            elif not await self._is_same_directory(path):
                yield path

    async def _is_same_directory(self, path: bytes) -> bool:
        """Whether it was and is a directory. If told of that, git would fetch all of it."""
        place = b"/" + path
        return self._layer.upper.has_directory(place) and bool(await self._was_directory(place))

    async def _was_directory(self, path: bytes | None) -> bool | None:
        """Whether the commit has one there. None if that part of it is damaged."""
        with suppress(*DAMAGE):
            return is_directory(await self._layer.lower.at(path))
        return None

    async def _edited(self) -> AsyncIterator[bytes]:
        """Yields what may differ from the commit, and a name in each directory that ever did."""
        async for edit in survey(self._layer.upper):
            path = edit.place[1:]
            if edit.is_directory and not edit.origin:
                yield path + b"/-"
            was_directory = await self._was_directory(edit.covers)
            if edit.origin if edit.is_directory else was_directory is not False:
                yield path + b"/"
            if not edit.is_directory or edit.origin or not was_directory:
                yield path
