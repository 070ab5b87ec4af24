"""Sends a command to the daemon whose mount holds a path, and shows its progress."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

from cas.errors import CasError
from fsmount.mounts.control import Message, ask
from fsmount.mounts.table import Mount, containing_mount, find_mount
from fsmount.notice import describe_work
from fsmount.progress import progress_bar

log = logging.getLogger(__name__)

Place = tuple[Mount, str]  # And a path inside it.


class _ProgressBars(ExitStack):
    """Shows one bar for each stage that the daemon reports."""

    _stage: object = None
    _shown = 0
    _advance: Callable[[int], None]

    def show(self, progress: Message) -> None:
        stage = progress["label"], progress["total"]
        if not progress["label"]:
            return
        if stage != self._stage:
            self.close()
            self._stage, self._shown = stage, 0
            self._advance = self.enter_context(progress_bar(*stage))
        self._advance(progress["done"] - self._shown)
        self._shown = progress["done"]


def command(mount: Mount, request: Message) -> Message:
    describe_work(lambda: f"waiting for the daemon of {mount.path}")
    with _ProgressBars() as bars:
        answer = ask(mount, request, bars.show)
    if answer is None:
        raise CasError(f"no daemon of yours serves {mount.path}; see 'fsmount status'")
    if "error" in answer:
        raise CasError(answer["error"])
    return answer


def place_of(path: Path) -> Place:
    """Follows a config's link to one of its clones."""
    mount, inside = containing_mount(path)
    return _followed(mount, inside, _clones_of(mount))


def places_below(paths: Iterable[Path]) -> Iterator[Place]:
    """Yields the place of each path, and after the top of a config, those of its clones."""
    found = [(mount, inside, _clones_of(mount)) for mount, inside in map(containing_mount, paths)]
    places = [_followed(*each) for each in found]  # A bad path is refused before any is used.
    for place, (mount, inside, clones) in zip(places, found, strict=True):
        yield place
        if not inside:
            yield from (_followed(mount, name, clones) for name in clones)


def _clones_of(mount: Mount) -> dict[str, str]:
    clones: dict[str, str] = command(mount, {"command": "status"}).get("clones", {})
    return clones


def _followed(mount: Mount, inside: str, clones: dict[str, str]) -> Place:
    name, _, rest = inside.partition("/")
    if name not in clones:
        return mount, inside
    if (clone := find_mount(Path(clones[name]))) is None:
        raise CasError(f"the clone {mount.path / name} is not mounted; see 'fsmount status'")
    return clone, rest


def results_for(name: str, places: Iterable[Place], **more: str) -> Iterator[Message]:
    for mount, inside in places:
        yield from command(mount, {"command": name, "path": inside, **more})["results"]


def end_recording(mount_point: Path, *, has_failed: bool) -> None:
    """Tells the daemon how a job has ended, and reports a failure to save the profile."""
    try:
        if mount := find_mount(mount_point):
            command(mount, {"command": "end-recording", "has_failed": has_failed})
    except CasError as error:
        log.error("%s", error)
