"""What the daemon does when it is asked through its control socket."""

import os
import time
from base64 import b64decode
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from cas.cache import pins
from cas.errors import CasError, TimedOutError, UnavailableError
from cas.util.tasks import run_all
from cas.util.threads import run_blocking
from fsmount.fs.binding import why_not_openless
from fsmount.fs.filesystem import Filesystem
from fsmount.mounts.control import Message
from fsmount.plan.settings import Plan
from fsmount.workspace import prefetch_and_pin
from fsmount.workspace.mounted_source import MountedSource
from fsmount.workspace.prefetch_and_pin import Progress
from fsmount.workspace.workspace import WHOLE, Workspace

if TYPE_CHECKING:
    from fsmount.edits.editing import Editing
    from fsmount.outputs.kind import Outputs
    from fsmount.workspace.profiles import Profiles

_REFRESHES_AT_ONCE = 8


class Commands:
    """Answers `status`, `refresh`, `prefetch`, `pin` and the like."""

    def __init__(
        self,
        plan: Plan,
        workspace: Workspace,
        operations: Filesystem,
        editing: "Editing | None",
    ) -> None:
        self._editing = editing
        self._plan = plan
        self._workspace = workspace
        self._operations = operations
        self._cache = workspace.context.cache
        self._started = time.time()
        self.log_file: Path | None = None
        self.clone_status: Callable[[], Message] = dict
        self.profiles: Profiles | None = None
        self.outputs: Outputs | None = None

    async def answer(self, request: Message, progress: Progress) -> Message:
        if self.outputs and (reply := await self.outputs.answer(request)) is not None:
            return reply
        match request:
            case {"command": "status"}:
                return self.status()
            case {"command": "reload"}:
                await self._workspace.reload()
                return {"unapplied": self._workspace.unapplied}
            case {"command": "refresh", "path": str(path)}:
                return await self._refresh(path)
            case {"command": "diff"}:
                return await self._edits().diff()
            case {"command": "beneath", "path": str(path)}:
                return await self._edits().beneath(path)
            case {"command": "end-recording", "has_failed": bool(has_failed)} if self.profiles:
                await self.profiles.end_recording(has_failed=has_failed)
                return {}
            case {"command": "prefetch-profile", "path": str(path), "profile": str(text)}:
                return {"results": [await self._prefetch_profile(path, b64decode(text), progress)]}
            case {"command": "prefetch" | "pin" | "unpin" as command, "path": str(path)}:
                located = self._workspace.locate(path)
                return {
                    "results": [await self._gather(command, *each, progress) for each in located]
                }
        raise CasError("the daemon does not know this request; mount again to upgrade it")

    def _edits(self) -> "Editing":
        if self._editing is None:
            raise CasError(f"{self._plan.mount_point} is read-only; --writable DIR allows edits")
        return self._editing

    def status(self) -> Message:
        plan, context, failures = self._plan, self._workspace.context, self._operations.failures
        sources = self._workspace.sources
        totals = Counter(asdict(context.statistics))
        for mounted in sources.values():
            totals.update(asdict(mounted.context.statistics))
        remote = plan.source.remote if plan.source else plan.remote
        return {
            "pid": os.getpid(),
            "source": plan.source and str(plan.source),
            "config": plan.config and str(plan.config),
            "lock": plan.lock and str(plan.lock),
            "locked": plan.locked,
            "writable": plan.writable and str(plan.writable),
            **(self._editing.status() if self._editing else {}),
            "remote": remote and str(remote.address),
            "uptime_seconds": round(time.time() - self._started, 3),
            "offline": context.offline,
            **self.clone_status(),
            **(self.profiles.status() if self.profiles else {}),
            **self._workspace.mounts_status(),
            "open_less": why_not_openless() is None,
            "open_less_obstacle": why_not_openless(),
            "inodes": len(self._operations.inodes),
            **totals,
            "errors": failures.count,
            "last_error": failures.last,
            "config_error": self._workspace.config_error,
            "cache_dir": str(self._cache.path),
            "cache_size": self._cache.limit,
            "cache_used": self._cache.disk_bytes(),
            "log": self.log_file and str(self.log_file),
            "sources": {name: self._status_of(mounted) for name, mounted in sources.items()},
        }

    def _status_of(self, mounted: MountedSource) -> Message:
        shown = self._editing.shown_revision(mounted.name) if self._editing else {}
        return mounted.status() | shown

    async def _refresh(self, path: str) -> Message:
        results = {each.name: Message() for each, _ in self._workspace.locate(path)}

        async def refresh(mounted: MountedSource) -> None:
            result = results[mounted.name]
            result |= {
                "name": self._label(mounted, ""),
                "was": self._status_of(mounted)["revision"],
            }
            try:
                await mounted.refresh()
            except CasError as error:
                may_pass = isinstance(error, UnavailableError | TimedOutError)
                result |= {"error": str(error), "may_pass": may_pass or mounted.context.offline}
            status = mounted.status()
            result["revision"] = status["revision"]
            result["is_clone"] = self._plan.kind == "clone"
            result["pin_is_behind"] = bool(set(status["pins"].values()) - {status["revision"]})

        jobs = [partial(refresh, each) for each, _ in self._workspace.locate(path)]
        move_sources = partial(run_all, jobs, _REFRESHES_AT_ONCE)
        if self._editing is None:
            await move_sources()
        else:
            for edited in await self._editing.refresh(move_sources):
                result = results.get(edited.partition("/")[0]) or next(iter(results.values()))
                result.setdefault("changed_upstream", []).append(edited)
        return {"results": list(results.values())}

    def _label(self, mounted: MountedSource, path: str) -> str:
        return str(self._plan.mount_point / ("" if mounted.name == WHOLE else mounted.name) / path)

    async def _gather(
        self, command: str, mounted: MountedSource, path: str, progress: Progress
    ) -> Message:
        progress.label, progress.files = self._label(mounted, path), 0
        result: Message = {"name": progress.label}
        try:
            if command == "unpin":
                return result | {"count": await self._unpin(mounted, path)}
            await (prefetch_and_pin.pin if command == "pin" else prefetch_and_pin.prefetch)(
                mounted, path, progress
            )
        except CasError as error:
            return result | {"error": str(error)}
        return result | {"files": progress.files, "bytes": progress.done}

    async def _prefetch_profile(self, path: str, text: bytes, progress: Progress) -> Message:
        progress.label = str(self._plan.mount_point / path)
        root, context = self._workspace.shown_root(), self._workspace.context
        try:
            await prefetch_and_pin.prefetch_profile(root, context, path, text, progress)
        except CasError as error:
            return {"name": progress.label, "error": str(error)}
        return {"name": progress.label, "files": progress.files, "bytes": progress.done}

    async def _unpin(self, mounted: MountedSource, path: str) -> int:
        """The pins of `path` and of whatever is below it."""
        await mounted.notice_pins()
        found = [pin for pin in mounted.pins if Path(pin.path).is_relative_to(path)]
        for pin in found:
            await run_blocking(partial(pins.remove_pin, pin))
        await mounted.notice_pins()
        return len(found)
