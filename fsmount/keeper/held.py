"""What a keeper holds of a mount, and how it lets go of that."""

import _thread
import os
import select
import time

from fsmount.keeper.link import RESEND, RESTARTING
from fsmount.keeper.storer import fail_requests, store

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from fsmount.keeper.link import Values

_STORE_SECONDS = 10.0
_POLL_SECONDS = 0.01
_MNT_DETACH, _UMOUNT_NOFOLLOW = 2, 8


class HeldMount:
    """The FUSE connection, and whatever else the daemon has given for its successor."""

    def __init__(self) -> None:
        self.files: dict[str, int] = {}
        self.values: Values = {}
        self._storing: set[int] = set()

    def take(self, values: "Values", files: dict[str, int]) -> None:
        self.values |= values
        for name, descriptor in files.items():
            if self.files.setdefault(name, descriptor) != descriptor:
                os.close(descriptor)

    def start_storing(self, control: int, buffer: int) -> None:
        """Each daemon has a thread of its own, as the last one's may be waiting for a request."""

        def run() -> None:
            try:
                store(device, control, buffer)
            finally:
                self._storing.discard(control)
                for each in (device, control, buffer):
                    os.close(each)

        device = os.dup(self.files["device"])
        self._storing.add(control)
        _thread.start_new_thread(run, ())

    @property
    def is_connected(self) -> bool:
        """Whether the kernel still has the mount, even if it is detached."""
        if "device" not in self.files:
            return False
        watch = select.poll()
        watch.register(self.files["device"], select.POLLERR)
        return not watch.poll(0)

    def mark_gap(self, *, is_open: bool) -> None:
        """Tells the callers of the control socket whether an answer is worth a long wait."""
        if path := self.values.get("socket"):
            try:
                if is_open:
                    os.close(os.open(path + RESTARTING, os.O_WRONLY | os.O_CREAT, 0o600))
                else:
                    os.unlink(path + RESTARTING)
            except OSError:
                return

    def log(self, text: str) -> None:
        """Writes to the daemon's log, or where it has none, to the standard error."""
        try:
            if path := self.values.get("log"):
                with open(path, "a", errors="replace") as file:
                    file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')},000 WARNING {text}\n")
            else:
                os.write(2, f"fsmount: {text}\n".encode(errors="replace"))
        except OSError:
            return

    def let_go(self) -> None:
        """Fails every request, and unmounts what is still mounted. No daemon may be reading."""
        if self.is_connected:
            device = self.files["device"]
            _thread.start_new_thread(fail_requests, (device,))
            if self.values.get("resends"):
                _try(os.write, device, RESEND)
            for line, command in self.values.get("mounts", ()):
                if self.is_connected and _is_topmost(line):
                    _try(_unmount, command)
        deadline = time.monotonic() + _STORE_SECONDS
        while self._storing and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        self.mark_gap(is_open=False)
        if path := self.values.get("socket"):
            _try(os.unlink, path)


def _try(call: "Callable[..., object]", *arguments: object) -> None:
    try:
        call(*arguments)
    except OSError:
        return


def _unmount(command: list[str]) -> None:
    """Root needs no program for it, and may have none on its PATH. The last word is the path."""
    import ctypes  # Only now, as it takes memory.

    if ctypes.CDLL(None).umount2(os.fsencode(command[-1]), _MNT_DETACH | _UMOUNT_NOFOLLOW):
        os.waitpid(os.posix_spawnp(command[0], command, os.environ), 0)


def _is_topmost(fields: list[bytes]) -> bool:
    """Whether the mount with this id, device and path is the one that is seen at that path."""
    with open("/proc/self/mountinfo", "rb") as table:
        there = [found for line in table if (found := line.split(b" ")[:5:2])[2] == fields[2]]
    return there[-1:] == [fields]
