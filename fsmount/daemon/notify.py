"""Tells systemd that a service is ready and alive. Does nothing outside one."""

import os
import socket
from collections.abc import Callable
from contextlib import suppress

import trio


class Supervisor:
    """The service manager that started us, if any, as sd_notify(3) reaches it."""

    def __init__(self, relay: Callable[[str, str], None] | None = None) -> None:
        """With `relay`, it was our parent that was started, and that is given address and text."""
        self._relay = relay
        # Taken out of the environment, so that no child speaks in our name.
        self._address = os.environ.pop("NOTIFY_SOCKET", "")
        interval = os.environ.pop("WATCHDOG_USEC", "")
        pid = str(os.getppid() if relay else os.getpid())
        is_ours = os.environ.pop("WATCHDOG_PID", pid) == pid
        self._watchdog_seconds = int(interval) / 1e6 if interval.isdecimal() and is_ours else 0.0

    def tell(self, *lines: str) -> None:
        if self._address:
            address = "\0" + self._address[1:] if self._address[0] == "@" else self._address
            if self._relay:
                self._relay(address, "\n".join(lines))
                return
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender, suppress(OSError):
                sender.sendto("\n".join(lines).encode(), socket.MSG_DONTWAIT, address)

    async def run(self) -> None:
        """Start this once the service is usable. It shows that the event loop still turns."""
        self.tell("READY=1")
        try:
            while self._watchdog_seconds:
                self.tell("WATCHDOG=1")
                await trio.sleep(self._watchdog_seconds / 3)
            await trio.sleep_forever()
        finally:
            self.tell("STOPPING=1")
