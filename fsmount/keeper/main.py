"""Starts a new daemon whenever one dies, and unmounts if that does not help.

A daemon says these things:

    hold     Here are values and descriptors for my successor.
    store    Write my batches of pages to the kernel.
    serving  I answer requests. From now on, replace me if I die.
    notify   Pass this on to systemd.
    leaving  I am about to end. Start this command in my place.
    stop     I am about to end. Do not replace me.
    done     I read no more requests. Unmount, and then say `unmounted`.

A successor gets the link as its standard input, and on it all that is held, with `inherit`.
"""

import _signal  # type: ignore[import-not-found]  # `signal` would import `enum`.
import _socket
import os
import select
import sys
import time

from fsmount.keeper.held import HeldMount
from fsmount.keeper.link import CANNOT_RESTORE, Link

_START_SECONDS = 45.0  # Within systemd's watchdog, and well above what the largest mount takes.
_SETTLED_SECONDS = 10.0  # A daemon that lives so long has not failed, whatever ends it.
_MOST_FAILURES = 6
_KILLS_PER_FAILURE = 5  # Someone else may have killed a daemon that was serving well.
_PAUSE_SECONDS = 0.2
_KILLED: int = -_signal.SIGKILL
_STOPPING = _signal.SIGTERM, _signal.SIGINT


class Keeper:
    """Follows one daemon after another."""

    def __init__(self, link: Link, child: int) -> None:
        """In the foreground, the first daemon is our `child`, and we stand for it."""
        self._link, self._child, self._is_foreground = link, child, bool(child)
        self._mount = HeldMount()
        self._started = time.monotonic()
        self._is_kept = self._is_serving = self._is_stopping = self._is_leaving = False
        self._next_command: list[str] | None = None
        self._strikes = 0
        self._is_done = False
        self._signals, writing = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        _signal.set_wakeup_fd(writing)
        for each in (*_STOPPING, _signal.SIGHUP):
            _signal.signal(each, lambda *_: None)
        _signal.pthread_sigmask(_signal.SIG_SETMASK, ())

    def run(self) -> int:
        """Returns the exit status that the mount has ended with."""
        while True:
            status = self._follow()
            self._is_stopping |= -status in _STOPPING
            if not self._is_kept or self._is_stopping or not self._mount.is_connected:
                self._mount.let_go()
                # Passing on a signal that the daemon got too must not make a failure of its end.
                is_signalled = -status in _STOPPING or status == 128 + _signal.SIGINT
                return 0 if is_signalled and (self._is_kept or self._is_done) else status
            self._mount.mark_gap(is_open=True)
            if not self._may_go_on(status):
                self._mount.let_go()
                return 1
            self._start_daemon()

    def _follow(self) -> int:
        """Obeys the daemon until it has gone. Returns its exit status, as far as we know it."""
        watch = select.poll()
        for each in (self._link.fileno(), self._signals):
            watch.register(each, select.POLLIN)
        while True:
            is_starting = self._is_kept and not self._is_serving
            left = max(0.0, self._started + _START_SECONDS - time.monotonic())
            ready = dict(watch.poll(1000 * left if is_starting else None))
            if not ready:
                self._mount.log(f"the new daemon is not ready after {_START_SECONDS:g} s")
                os.kill(self._child, _signal.SIGKILL)
                self._started, self._strikes = (
                    time.monotonic(),
                    self._strikes + 2 * _KILLS_PER_FAILURE,
                )
            elif self._link.fileno() not in ready:
                self._pass_on_signals()
            elif not self._obey():
                break
        self._link.close()
        if not self._child:
            return _KILLED
        return os.waitstatus_to_exitcode(os.waitpid(self._child, 0)[1])

    def _pass_on_signals(self) -> None:
        for number in os.read(self._signals, 64):
            self._is_stopping |= number in _STOPPING
            if number in _STOPPING or self._is_serving or not self._is_kept:
                try:
                    os.kill(self._child or self._mount.values["pid"], number)
                except (KeyError, ProcessLookupError):
                    continue

    def _obey(self) -> bool:
        """Takes one message. Returns false if the daemon has gone."""
        if (message := self._link.receive()) is None:
            return False
        verb, values, files = message
        if verb == "hold":
            self._mount.take(values, files)
        elif verb == "store":
            self._mount.start_storing(files["control"], files["buffer"])
        elif verb == "serving":
            self._is_kept = self._is_serving = True
            self._started, self._next_command = time.monotonic(), None
            self._mount.mark_gap(is_open=False)
        elif verb == "notify":
            _notify(values["address"], values["text"])
        elif verb == "leaving":
            self._is_leaving, self._next_command = True, values["command"]
        elif verb == "stop":
            self._is_stopping = True
        elif verb == "done":
            self._is_stopping = self._is_done = True
            self._mount.let_go()
            self._link.send("unmounted")
            if not self._is_foreground:
                os._exit(0)
        return True

    def _may_go_on(self, status: int) -> bool:
        """Counts the daemon's end, and says whether another is worth starting."""
        how = f"with status {status}" if status >= 0 else f"by signal {-status}"
        how = f"ended {how}" if self._child else "died"
        if self._is_leaving:
            return True
        if self._next_command:
            self._mount.log(f"the new daemon {how}; starting the earlier one again")
            self._next_command = None
            return True
        self._mount.values["crashes"] += 1
        if self._is_serving and time.monotonic() - self._started > _SETTLED_SECONDS:
            self._strikes = 0
        was_killed = self._is_serving and status == _KILLED
        self._strikes += 1 if was_killed else _KILLS_PER_FAILURE
        if status == CANNOT_RESTORE:
            self._mount.log("unmounting, as what the kernel holds cannot be restored")
            return False
        if self._strikes >= _MOST_FAILURES * _KILLS_PER_FAILURE:
            self._mount.log(f"unmounting, as one daemon after another has failed; the last {how}")
            return False
        self._mount.log(f"the daemon {how}; starting another")
        if not self._is_serving:
            time.sleep(_PAUSE_SECONDS)
        return True

    def _start_daemon(self) -> None:
        values = self._mount.values
        command = self._next_command or values["command"]
        values["restarts"] += self._is_serving
        self._is_serving = self._is_leaving = False
        self._started = time.monotonic()
        self._link, theirs = Link.pair()
        self._link.send("inherit", values, self._mount.files)
        self._child = os.fork()
        if self._child == 0:
            self._become(command, theirs)
        os.close(theirs)

    def _become(self, command: list[str], link: int) -> None:
        try:
            os.dup2(link, 0)
            os.chdir("/")
            if not self._is_foreground:
                os.setsid()  # So that what kills its group spares us.
                if path := self._mount.values.get("log"):
                    self._errors_to(path)
            os.execv(command[0], command)
        except OSError as error:
            self._mount.log(f"cannot run {command[0]}: {error.strerror}")
        finally:
            os._exit(127)

    @staticmethod
    def _errors_to(path: str) -> None:
        try:
            os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600), 2)
        except OSError:
            return


def _notify(address: str, text: str) -> None:
    """systemd listens only to the process that it started."""
    sender = _socket.socket(_socket.AF_UNIX, _socket.SOCK_DGRAM)
    try:
        sender.sendto(text.encode(), _socket.MSG_DONTWAIT, address)
    except OSError:
        return
    finally:
        sender.close()


def main() -> None:
    link, child = map(int, sys.argv[1:])
    status = Keeper(Link(link), child).run()
    if status < 0 and child:  # Whoever waits for us learns how the daemon ended.
        if -status != _signal.SIGKILL:
            _signal.signal(-status, _signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    os._exit(max(status, 0))
