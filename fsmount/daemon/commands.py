"""What the daemon does when it is asked through its control socket."""

import os
import sys
import time
from base64 import b64decode
from collections import Counter
from dataclasses import asdict
from functools import partial
from pathlib import Path

from cas.cache import pins
from cas.errors import CasError, TimedOutError, UnavailableError
from cas.util.tasks import run_all
from cas.util.threads import run_blocking
from fsmount import VERSION
from fsmount.daemon.keeping import COMMAND, Keeping
from fsmount.daemon.restarts import Restarts
from fsmount.fs.binding import why_not_openless
from fsmount.fs.kind import MountKind
from fsmount.logs import log_file
from fsmount.mounts.control import Message
from fsmount.workspace import prefetch_and_pin
from fsmount.workspace.mounted_source import MountedSource
from fsmount.workspace.prefetch_and_pin import Progress
from fsmount.workspace.workspace import WHOLE

_REFRESHES_AT_ONCE = 8
_FETCHING = "beneath", "diff", "pin", "prefetch", "prefetch-profile", "refresh", "reload"


class Commands:
    """Answers `status`, `refresh`, `prefetch`, `pin` and the like."""

    def __init__(self, mount: MountKind, keeping: Keeping) -> None:
        self._mount = mount
        self._keeping = keeping
        self._restarts = Restarts(mount, keeping)
        self._plan = mount.plan
        self._workspace = mount.content.workspace
        self._profiles = mount.content.profiles
        self._started = self._workspace.context.ledger.constant("started", time.time())

    async def answer(self, request: Message, progress: Progress) -> Message:
        if (name := str(request.get("command"))) not in _FETCHING:
            return await self._answer(request, progress)
        with self._workspace.trace.command(name.partition("-")[0], str(request.get("path", ""))):
            return await self._answer(request, progress)

    async def _answer(self, request: Message, progress: Progress) -> Message:
        if (reply := await self._mount.answer(request)) is not None:
            return reply
        match request:
            case {"command": "status"}:
                return self.status()
            case {"command": "trace", "id": str() | None as trace_id, "after": int(after)}:
                return self._workspace.trace.page(trace_id, after)
            case {"command": "reload"}:
                await self._workspace.reload()
                return {
                    "unapplied": self._workspace.unapplied,
                    "unreached": self._workspace.unreached,
                }
            case {"command": "refresh", "path": str(path)}:
                return await self._refresh(path)
            case {"command": "restart", "pid": int(pid), "program": list(program)}:
                return await self._restarts.answer(pid, [str(word) for word in program])
            case {"command": "is-rerun", "digest": str(digest)}:
                is_same = digest == self._workspace.context.ledger.constants.get(COMMAND)
                return {"is_rerun": is_same and self._keeping.crashes > 0}
            case {"command": "end-recording"} if self._keeping.restarts and self._plan.record:
                raise CasError("nothing is recorded, as the daemon died during the job")
            case {"command": "end-recording", "has_failed": bool(has_failed)} if self._profiles:
                await self._profiles.end_recording(has_failed=has_failed)
                return {}
            case {"command": "prefetch-profile", "path": str(path), "profile": str(text)}:
                return {"results": [await self._prefetch_profile(path, b64decode(text), progress)]}
            case {"command": "prefetch" | "pin" | "unpin" as command, "path": str(path)}:
                located = self._workspace.locate(path)
                return {
                    "results": [await self._gather(command, *each, progress) for each in located]
                }
        raise CasError("the daemon does not know this request; mount again to upgrade it")

    def status(self) -> Message:
        plan, context, failures = (
            self._plan,
            self._workspace.context,
            self._mount.filesystem.failures,
        )
        sources = self._workspace.sources
        totals = Counter(asdict(context.statistics))
        for mounted in sources.values():
            totals.update(asdict(mounted.context.statistics))
        remote = (plan.source and plan.source.remote) or plan.remote
        return {
            "pid": os.getpid(),
            "keeper_pid": self._keeping.keeper_pid,
            "restarts": self._keeping.restarts,
            "version": VERSION,
            "installation": sys.prefix,
            "source": plan.source and str(plan.source),
            "config": plan.config and str(plan.config),
            "lock": plan.lock and str(plan.lock),
            "locked": plan.locked,
            "writable": plan.writable and str(plan.writable),
            "remote": remote and str(remote.address),
            "uptime_seconds": round(time.time() - self._started, 3),
            "offline": context.offline,
            **(self._profiles.status() if self._profiles else {}),
            **self._mount.status(),
            "open_less": why_not_openless() is None,
            "open_less_obstacle": why_not_openless(),
            "inodes": len(self._mount.filesystem.inodes),
            **totals,
            **self._workspace.trace.status(),
            "errors": failures.count,
            "last_error": failures.last,
            "config_error": self._workspace.config_error,
            "cache_dir": str(context.cache.path),
            "cache_size": context.cache.limit,
            "cache_used": context.cache.disk_bytes(),
            "log": log_file(),
            "sources": {
                name: self._mount.source_status(mounted) for name, mounted in sources.items()
            },
        }

    async def _refresh(self, path: str) -> Message:
        results = {each.name: Message() for each, _ in self._workspace.locate(path)}

        async def refresh(mounted: MountedSource) -> None:
            result = results[mounted.name]
            result |= {
                "name": self._label(mounted, ""),
                "was": self._mount.source_status(mounted)["revision"],
            }
            try:
                await mounted.refresh()
            except CasError as error:
                may_pass = isinstance(error, UnavailableError | TimedOutError)
                result |= {"error": str(error), "may_pass": may_pass or mounted.context.offline}
            status = mounted.status()
            result["revision"] = status["revision"]
            result["pin_is_behind"] = bool(set(status["pins"].values()) - {status["revision"]})

        jobs = [partial(refresh, each) for each, _ in self._workspace.locate(path)]
        await self._mount.refresh(partial(run_all, jobs, _REFRESHES_AT_ONCE), results)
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
        """Removes the pins of `path` and of whatever is below it, and returns their number."""
        await mounted.notice_pins()
        found = [pin for pin in mounted.pins if Path(pin.path).is_relative_to(path)]
        for pin in found:
            await run_blocking(pins.release_pin, mounted.context.cache, pin)
        await mounted.notice_pins()
        return len(found)
