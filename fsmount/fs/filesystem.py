"""What the operations of a read-only mount and of a writable one have in common."""

import errno
import math
import os
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import AbstractAsyncContextManager, nullcontext
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import trio

from cas.digest import Digest
from cas.errors import CasError
from cas.tree import File
from fsmount.fs.binding import pyfuse3, reader, stat_is_for_read, why_not_openless
from fsmount.fs.busy_polling import BusyPoller
from fsmount.fs.cursors import Cursors
from fsmount.fs.digests import DigestAttributes
from fsmount.fs.failures import Failures, HasPath
from fsmount.fs.interrupts import Interrupts
from fsmount.fs.pages.channel import PageChannel
from fsmount.fs.pruning import HeldTable, Pruner
from fsmount.view.nodes import Node
from fsmount.view.view import View
from fsmount.workspace.trace import Call
from fsmount.workspace.workspace import Workspace

F = TypeVar("F", bound="Filesystem")
P = ParamSpec("P")
T = TypeVar("T")
Handler = Callable[Concatenate[F, int, P], Coroutine[Any, Any, T]]

_CALLS = {"lookup": "stat", "getattr": "stat", "readdir": "list", "_user_attribute": "getxattr"}
_TAKE_A_NAME = "lookup", "unlink", "rename"


def contained(action: str) -> Callable[[Handler[F, P, T]], Handler[F, P, T]]:
    """Makes an exception fail only its own request, where pyfuse3 would end the mount."""

    def decorate(handler: Handler[F, P, T]) -> Handler[F, P, T]:
        @wraps(handler)
        async def guarded(self: F, number: int, /, *args: P.args, **kwargs: P.kwargs) -> T:
            scope = trio.CancelScope()
            context = args[-1] if args else None
            caller = context.pid if isinstance(context, pyfuse3.RequestContext) else reader.value
            self.interrupts.add(scope, caller)
            call = Call()
            try:
                with scope:
                    if self.gate is None:
                        return await handler(self, number, *args, **kwargs)
                    async with self.gate(handler.__name__, number, args[0]):
                        return await handler(self, number, *args, **kwargs)
            except Exception as error:
                raise self.refusal(action, number, error) from None
            finally:
                if call.end():
                    path, name = self.inodes.get(number).path, handler.__name__
                    if name in _TAKE_A_NAME and isinstance(args[0], bytes):
                        path += "/" + os.fsdecode(args[0])
                    self.trace.note_call(call, _CALLS.get(name, name), path, caller)
                del self.interrupts.waiting[scope]
                self.poller.expect_more()
                self.pruner.note_count(len(self.inodes))
            raise pyfuse3.FUSEError(errno.EINTR)

        return guarded

    return decorate


class _Table(HeldTable, Protocol):
    def get(self, number: int) -> HasPath: ...


class Filesystem(pyfuse3.Operations):
    """The base of both sets of operations. A handle is always the inode number of its file."""

    supports_dot_lookup = False
    is_writable = False
    inodes: _Table
    # After a restart it surrounds each request, given the handler's name and first two arguments.
    gate: Callable[[str, int, object], AbstractAsyncContextManager[None]] | None = None

    def __init__(self, view: View, workspace: Workspace) -> None:
        context = workspace.context
        self._view = view
        self._digests = DigestAttributes(context)
        self._cursors = Cursors()
        self.failures = Failures(workspace.note_error)
        self.trace = workspace.trace
        self.interrupts = Interrupts()
        self.poller = BusyPoller()
        self.pages = PageChannel(self.poller)
        self.pruner = Pruner(self.pages)
        self.initialised = trio.Event()
        self.on_init: Callable[[], None] = lambda: None
        context.on_wrong_bytes.append(
            lambda blob: context.nursery.start_soon(self._drop_pages, blob)
        )

    def shown_nodes(self) -> Iterator[tuple[int, Node]]:
        """Yields each node that the kernel has, with the inode number that it has it by."""
        raise NotImplementedError

    async def date_root(self) -> None:
        raise NotImplementedError

    def refusal(self, action: str, number: int, error: Exception) -> pyfuse3.FUSEError:
        if isinstance(error, pyfuse3.FUSEError):
            return pyfuse3.FUSEError(error.errno)
        self.failures.report(action, self.inodes.get(number), error)
        return pyfuse3.FUSEError(errno.EIO)

    def init(self) -> None:
        self.on_init()
        self.initialised.set()

    async def opendir(self, number: int, _: object) -> int:
        return handle_for(number)

    async def release(self, _: int) -> None:
        pass

    async def releasedir(self, _: int) -> None:
        pass

    def _record_stat(self, node: Node | None) -> None:
        """Records a `stat` as it begins. It is all that is seen of the read of an empty file."""
        if node and (recording := self._view.recording) is not None:
            recording.note_stat(node)
            if stat_is_for_read.value and isinstance(file := node.shown, File) and not file.size:
                recording.note_read(node, file, 0, 0)

    async def _read_node(self, node: Node, offset: int, length: int) -> bytes:
        node.is_in_kernel = True
        started = time.monotonic()
        try:
            limit = self.failures.time_limit_for(node)
            with trio.move_on_after(limit) if limit < math.inf else nullcontext():
                return await self._view.read(node, offset, length)
        except Exception as error:
            self.failures.report_read(node, error, started)
        raise pyfuse3.FUSEError(errno.EIO)

    async def _drop_pages(self, blob: Digest) -> None:
        """Has the kernel forget every file that has been read, and has a part of `blob` in it."""
        numbers = [
            number
            for number, node in self.shown_nodes()
            if node.is_in_kernel
            and isinstance(file := node.shown, File)
            and any(extent.blob == blob for extent in file.extents(0, file.size))
        ]
        try:
            await self.pages.forget_pages(numbers)
        except CasError as error:
            self.failures.report("drop wrong pages in", self._view.root, error)


def handle_for(number: int) -> int:
    if why_not_openless() is None:
        raise pyfuse3.FUSEError(errno.ENOSYS)  # Means success, and that the kernel need not ask.
    return number
