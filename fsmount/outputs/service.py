"""The six calls of the Output Service."""

import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable
from functools import partial
from posixpath import normpath
from typing import Any

import trio
from cachetools import LRUCache
from google.protobuf.any_pb2 import Any as Packed
from google.protobuf.message import Message

from cas.clients.reapi import wire
from cas.digest import Digest
from cas.errors import CasError, InputError, NotFoundError, explained
from cas.fetching.retry import on_disk
from cas.tree import Directory, Entry, File, Symlink
from cas.util.text import printable, quoted
from fsmount.edits.layer import NAME_MAX
from fsmount.edits.marks import WHITEOUT_TARGET
from fsmount.outputs.batch_stat import BatchStat, Build
from fsmount.outputs.digests import OutputDigests
from fsmount.outputs.errors import UnknownBuildError, code_of
from fsmount.outputs.inventory import Inventory, digest_of
from fsmount.outputs.labels import Label, check_of, doubted
from fsmount.outputs.messages import MAX_PATH_BYTES, checked_path, holds, path_bytes, unpacked
from fsmount.outputs.protos import service_pb2 as protocol
from fsmount.outputs.remote import RemoteCache
from fsmount.outputs.sweep import Sweep
from fsmount.outputs.tree import ENTRIES_PER_TURN, OutputTrees
from fsmount.outputs.workspaces import Owner, has_built_elsewhere

log = logging.getLogger(__name__)

Method = tuple[type[Message], Callable[[Any], Awaitable[bytes]]]

VERSION = 1

_REMEMBERED_BUILDS = 1024
_MOST_ALIASES = 64
_MOST_IN_A_TREE = 1_000_000
_MOST_PATH_BYTES = 256 << 20  # A few messages that name each other can stand for gigabytes.


class OutputService:
    """Each call takes its request, and returns its response as it goes on the wire."""

    def __init__(
        self, trees: OutputTrees, inventory: Inventory, remote: RemoteCache, timeout: float
    ) -> None:
        self._trees = trees
        self._inventory = inventory
        self._remote = remote
        self._timeout = timeout
        self._digests = OutputDigests(trees.inodes)
        trees.layer.copy_up.on_writing = self._digests.note_writing
        self._stat = BatchStat(trees, self._digests)
        self._builds: dict[str, Build] = {}
        self._replacements: defaultdict[bytes, dict[bytes, Digest]] = defaultdict(dict)
        self._finished: LRUCache[str, None] = LRUCache(_REMEMBERED_BUILDS)

    def methods(self, caller_pid: int) -> dict[str, Method]:
        return {
            "Clean": (protocol.CleanRequest, self._clean),
            "StartBuild": (protocol.StartBuildRequest, partial(self._start_build, caller_pid)),
            "StageArtifacts": (protocol.ArtifactsRequest, self._stage_artifacts),
            "FinalizeArtifacts": (protocol.ArtifactsRequest, self._finalize_artifacts),
            "FinalizeBuild": (protocol.FinalizeBuildRequest, self._finalize_build),
            "BatchStat": (protocol.BatchStatRequest, self._batch_stat),
        }

    def _build(self, build_id: str) -> Build:
        if build_id not in self._builds:
            raise UnknownBuildError(f"the build {quoted(build_id)} is not under way; build again")
        return self._builds[build_id]

    def _end_build_in(self, name: bytes) -> None:
        self._builds = {key: build for key, build in self._builds.items() if build.name != name}

    async def remove_tree(self, name: bytes) -> None:
        async with self._inventory.locks[name]:
            self._end_build_in(name)
            self._replacements.pop(name, None)
            await self._inventory.remove(name)

    async def _clean(self, request: protocol.CleanRequest) -> bytes:
        await self.remove_tree(_tree_name(request.output_base_id))
        return b""

    async def _start_build(self, caller_pid: int, request: protocol.StartBuildRequest) -> bytes:
        build = await self._checked_build(caller_pid, request)
        name = build.name
        tree = b"%b/%b" % (path_bytes(request.output_path_prefix).rstrip(b"/"), name)
        link = next((alias for alias, path in build.aliases.items() if path == b"."), None)
        build.aliases = {**build.aliases, tree: b"."}

        def look() -> tuple[Owner, bool]:
            return Owner.of(link), link is not None and has_built_elsewhere(link, tree)

        async with self._inventory.locks[name]:
            owner, is_outdated = await on_disk(look, self._timeout, "Bazel's output base")
            self._end_build_in(name)
            try:
                if is_outdated:  # Bazel remembers later outputs than these, and would crash.
                    await self._trees.remove(self._trees.inodes.root, name)
                await self._inventory.note_owner(name, owner)
                await self._drop_lost(build)
            finally:
                await self._trees.notices.send_all()
            self._builds[request.build_id] = build
        response = protocol.StartBuildResponse(output_path_suffix=request.output_base_id)
        return response.SerializeToString()

    async def _checked_build(self, caller_pid: int, request: protocol.StartBuildRequest) -> Build:
        if request.version != VERSION:
            raise InputError(f"fsmount speaks version {VERSION}, not {request.version}")
        name = _tree_name(request.output_base_id)
        running = self._builds.get(request.build_id)
        if not request.build_id or (running and running.name != name):
            raise InputError("the build id is empty, or is that of another workspace's build")
        aliases = {
            path_bytes(alias).rstrip(b"/"): normpath(path_bytes(path))
            for alias, path in request.output_path_aliases.items()
        }
        if len(aliases) > _MOST_ALIASES:
            raise InputError(f"there may be at most {_MOST_ALIASES} aliases")
        for alias, path in aliases.items():
            if not alias.startswith(b"/") or b"\0" in alias or path.split(b"/")[0] in (b"", b".."):
                raise InputError(f"the alias {quoted(alias)} does not lead into the output tree")
        arguments = unpacked(request.args, protocol.StartBuildArgs)
        instance = arguments.instance_name.strip("/")
        if instance != (own := self._remote.server.channel.instance):
            raise InputError(
                f"Bazel uses the instance {quoted(instance)}, and fsmount {quoted(own)}; "
                "make --remote_instance_name and --instance the same"
            )
        function = await self._remote.greet()
        asked = arguments.digest_function and wire.function_of(arguments.digest_function)
        if asked and asked is not function:
            raise InputError(
                f"Bazel uses the digest function {asked}, and fsmount {function}; "
                f"mount with --digest-function {asked}"
            )
        return Build(name, function, aliases, Sweep(caller_pid, self._replacements[name]))

    async def _drop_lost(self, build: Build) -> None:
        trees = self._trees
        with trees.holding(await trees.directory(b"/" + build.name)) as top:
            stubs = await self._inventory.stubs(build.name, top)
            digests, prefix = list(map(digest_of, stubs)), build.function.key_prefix
            kept = dict.fromkeys(each for each in digests if each and each.startswith(prefix))
            for digest in await self._remote.lost(kept):
                del kept[digest]
            lost = [stub for stub, digest in zip(stubs, digests, strict=True) if digest not in kept]
            for count, stub in enumerate(lost, 1):
                for place in [parent.place + b"/" + name for parent, name in stub.links]:
                    if stub.is_stub and place.startswith(build.place(b"")):
                        await trees.remove_at(place)
                if count % ENTRIES_PER_TURN == 0:
                    await trees.notices.send()
                    await trio.lowlevel.checkpoint()
        if lost:
            name = printable(build.name)
            log.info("%s: dropped %d outputs that the remote cache has lost", name, len(lost))

    async def _stage_artifacts(self, request: protocol.ArtifactsRequest) -> bytes:
        build, response = self._build(request.build_id), protocol.StageArtifactsResponse()
        build.sweep.is_over = True
        try:
            for count, artifact in enumerate(request.artifacts, 1):
                answer = response.responses.add()
                try:
                    place = build.place(checked_path(artifact.path))
                    await self._stage(build, place, artifact.locator)
                except (CasError, OSError) as error:
                    answer.status.code = code_of(error)
                    answer.status.message = printable(str(explained(error)))
                if count % ENTRIES_PER_TURN == 0:
                    await self._trees.notices.send()
                    await trio.lowlevel.checkpoint()
                    self._build(request.build_id)
        finally:
            await self._trees.notices.send()
        return response.SerializeToString()

    async def _stage(self, build: Build, place: bytes, locator: Packed) -> None:
        if holds(locator, protocol.TreeArtifactLocator):
            message = unpacked(locator, protocol.TreeArtifactLocator).tree_digest
            top = await self._remote.server.tree(wire.digest_of(message, build.function))
            return await self._stage_directory(build, place, top)
        digest = _file_digest(build, locator)
        if await self._remote.is_still_lost(digest):
            raise NotFoundError(f"the remote cache has lost {digest}")
        return await self._stage_file(build, place, digest)

    async def _stage_file(self, build: Build, place: bytes, digest: Digest) -> None:
        is_replacement = build.sweep.note_output(place, check := check_of(place), digest)
        await self._trees.stage(place, Label(digest, doubted(check) if is_replacement else check))

    async def _stage_directory(self, build: Build, place: bytes, top: Directory) -> None:
        trees = self._trees
        steps = [partial(trees.remove_at, place)]
        pending, path_total = [(place, top)], 0
        while pending:  # Nothing changes until all of it is known to be in order.
            above, directory = pending.pop()
            steps.append(partial(trees.make_directory, above))
            for name, entry in await directory.list():
                below = above + b"/" + name
                _check_entry(below, name, entry)
                if (path_total := path_total + len(below)) > _MOST_PATH_BYTES:
                    raise InputError(f"a directory's paths may total {_MOST_PATH_BYTES >> 20} MiB")
                if isinstance(entry, Directory):
                    pending.append((below, entry))
                elif isinstance(entry, Symlink):
                    steps.append(partial(trees.link, below, entry.target))
                elif isinstance(entry, File) and isinstance(entry.content, Digest):
                    steps.append(partial(self._stage_file, build, below, entry.content))
            if len(steps) > _MOST_IN_A_TREE:
                raise InputError(f"a directory may have at most {_MOST_IN_A_TREE:,} entries")
            await trio.lowlevel.checkpoint()
        for step in steps:
            await step()
            await trio.lowlevel.checkpoint()

    async def _finalize_artifacts(self, request: protocol.ArtifactsRequest) -> bytes:
        build, files = self._build(request.build_id), []
        for artifact in request.artifacts:
            place = build.place(checked_path(artifact.path))
            if not holds(artifact.locator, protocol.TreeArtifactLocator):
                files.append((place, _file_digest(build, artifact.locator)))
        build.sweep.is_over = True
        await self._label(build, files)
        return b""

    async def _label(self, build: Build, files: list[tuple[bytes, Digest]]) -> None:
        for count, (place, digest) in enumerate(files, 1):
            is_replacement = build.sweep.note_output(place, check_of(place), digest)
            if inode := await self._trees.find(place):
                with self._trees.holding(inode):
                    await self._digests.finalize(
                        inode, place, digest, is_replacement=is_replacement
                    )
            if count % ENTRIES_PER_TURN == 0:
                await trio.lowlevel.checkpoint()

    async def _finalize_build(self, request: protocol.FinalizeBuildRequest) -> bytes:
        if request.build_id not in self._finished:  # Bazel repeats a call whose answer was lost.
            build = self._build(request.build_id)
            if request.build_successful:  # Any other may have been interrupted in its sweep.
                build.sweep.asked.clear()
                await self._label(build, list(build.sweep.untold.items()))
        self._builds.pop(request.build_id, None)
        self._finished[request.build_id] = None
        await self._trees.notices.send_all()
        return b""

    async def _batch_stat(self, request: protocol.BatchStatRequest) -> bytes:
        return await self._stat.answer(self._build(request.build_id), request.paths)


def _tree_name(output_base_id: str) -> bytes:
    name = output_base_id.encode()
    if not output_base_id.isascii() or b"/" in name or checked_path(output_base_id) != name:
        raise InputError(f"{quoted(output_base_id)} is not the id of an output base")
    return name


def _check_entry(place: bytes, name: bytes, entry: Entry) -> None:
    """Refuses what a Tree message can hold and an output tree cannot."""
    if len(name) > NAME_MAX or len(place) > MAX_PATH_BYTES:
        raise InputError(f"{quoted(place)} is too long for a path, or has a name that is")
    if isinstance(entry, Symlink) and entry.target == WHITEOUT_TARGET:
        raise InputError(f"{quoted(place)} links to {quoted(entry.target)}, which is reserved")


def _file_digest(build: Build, locator: Packed) -> Digest:
    return wire.digest_of(unpacked(locator, protocol.FileArtifactLocator).digest, build.function)
