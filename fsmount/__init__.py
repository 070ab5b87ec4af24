"""The fsmount daemon and its command line."""

import _thread
import os
import sys

# A daemon tells this, as what is installed may have been upgraded since it started.
VERSION = "0.3.0"

# Ctrl-C may come before a command can catch it, or in a finalizer, where nothing can. These hooks
# are here, and need only what the interpreter has loaded, to be in place before any other import.
_SIGINT = 2


def is_interrupt(error: BaseException | None) -> bool:
    """Also of an error that Ctrl-C caused, as an import may turn one into the other."""
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def _report_uncaught(kind: type[BaseException], error: BaseException, traceback: object) -> None:
    if not is_interrupt(error):
        sys.__excepthook__(kind, error, error.__traceback__)


def _report_unraisable(unraisable: "sys.UnraisableHookArgs") -> None:
    if not is_interrupt(unraisable.exc_value):
        sys.__unraisablehook__(unraisable)
        return
    try:  # noqa: SIM105  contextlib is not loaded yet.
        _thread.start_new_thread(os.kill, (os.getpid(), _SIGINT))  # Again, once we have left here.
    except RuntimeError:
        pass  # The interpreter is ending already.


sys.excepthook, sys.unraisablehook = _report_uncaught, _report_unraisable
