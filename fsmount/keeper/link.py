"""The socket between a keeper and a daemon, which may be of different releases.

A message is a verb, a dictionary of built-in values, and descriptors by name. Either side ignores
a verb or a key that it does not know.
"""

import _socket
import marshal
import os
import struct
import sys

TYPE_CHECKING = False  # Importing `typing` would take a megabyte.
if TYPE_CHECKING:
    from typing import Any

    Values = dict[str, Any]

MARSHAL_VERSION = 4
CANNOT_RESTORE = 3  # The exit status of a daemon that need not be tried again.
RESTARTING = ".restarting"  # Added to the control socket's name, for a file that is there in a gap.

# The lost requests of a daemon that has gone are queued again by this notice.
RESEND = struct.pack("=Ii8x", 16, 7)

_LARGEST_MESSAGE = 64 << 10
_DESCRIPTOR_BYTES = 256
_PACKAGES = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
# The name is left out of the arguments, so that what kills the daemon by name spares the keeper.
_START = "import os, sys; exec(os.environ.pop('KEEPER'))"


def keeper_command(link: int, daemon: int = 0) -> tuple[list[str], dict[str, str]]:
    """Returns the arguments and the environment of a keeper. `daemon` is its child, if any."""
    code = f"sys.path.append({_PACKAGES!a}); from fsmount.keeper.main import main; main()"
    python = os.path.realpath(sys.executable)
    return [python, "-I", "-S", "-c", _START, str(link), str(daemon)], {
        **os.environ,
        "KEEPER": code,
    }


class Link:
    """One end of the socket, which it owns."""

    def __init__(self, descriptor: int) -> None:
        os.set_inheritable(descriptor, False)
        self._socket = _socket.socket(fileno=descriptor)

    @staticmethod
    def pair() -> tuple["Link", int]:
        ours, theirs = _socket.socketpair(_socket.AF_UNIX, _socket.SOCK_SEQPACKET)
        return Link(ours.detach()), theirs.detach()

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def send(
        self, verb: str, values: "Values | None" = None, files: dict[str, int] | None = None
    ) -> None:
        """Does nothing if the other side has gone, which `receive` then tells."""
        files = files or {}
        data = marshal.dumps((verb, values or {}, list(files)), MARSHAL_VERSION)
        numbers = struct.pack(f"{len(files)}i", *files.values())
        rights = [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, numbers)] if files else []
        try:
            self._socket.sendmsg([data], rights, _socket.MSG_NOSIGNAL)
        except ConnectionError:
            return

    def receive(self) -> "tuple[str, Values, dict[str, int]] | None":
        """Waits for a message. Returns None once the other side has gone."""
        try:
            data, rights, *_ = self._socket.recvmsg(
                _LARGEST_MESSAGE, _DESCRIPTOR_BYTES, _socket.MSG_CMSG_CLOEXEC
            )
        except ConnectionResetError:  # It left a message of ours unread. Its own are still there.
            return self.receive()
        if not data:
            return None
        verb, values, names = marshal.loads(data)
        numbers = memoryview(rights[0][2]).cast("i") if rights else ()
        return verb, values, dict(zip(names, numbers, strict=True))
