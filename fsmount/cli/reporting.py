"""Turns whatever a command raises into one line and an exit status."""

import os
import sys
from collections.abc import Callable

from cas.errors import explained, leaves
from fsmount import is_interrupt

FAILED, WRONG_USAGE, INTERRUPTED = 1, 2, 130


def exit_status(command: Callable[[], object]) -> int:
    try:
        result = _with_notice(command) if os.isatty(2) else command()
        sys.stdout.flush()
    except (Exception, KeyboardInterrupt, BaseExceptionGroup) as error:
        if any(map(is_interrupt, leaves(error))):
            if os.isatty(2):
                os.write(2, b"\n")  # After the terminal's ^C.
            return INTERRUPTED
        return _report(leaves(error)[0])
    return result if isinstance(result, int) else 0


def _with_notice(command: Callable[[], object]) -> object:
    from fsmount.notice import start_notice, stop_notice

    try:
        start_notice()
        return command()
    finally:
        stop_notice()


def _report(error: BaseException) -> int:
    # Not at the top, as a quick command that succeeds needs none of them.
    import logging

    import click

    from fsmount.logs import log_to_terminal

    if not logging.getLogger().handlers:
        log_to_terminal()
    log = logging.getLogger(__name__)
    match error:
        case click.exceptions.NoArgsIsHelpError():
            error.show()
            return WRONG_USAGE
        case click.UsageError():
            from fsmount.cli.slips import missing_argument, no_such_option

            message = error.format_message()
            if isinstance(error, click.NoSuchOption):
                message = no_such_option(error)
            elif isinstance(error, click.MissingParameter) and error.ctx:
                message = missing_argument(error, error.ctx)
            command = error.ctx.command_path if error.ctx else "fsmount"
            log.error("%s (see '%s --help')", message.rstrip("."), command)
            return WRONG_USAGE
        case BrokenPipeError():  # As in `fsmount cat ... | head`. Keep Python from complaining.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        case _ if cause := explained(error):
            log.error("%s", cause)
        case _:
            log.error("internal error: %r", error, exc_info=error)
    return FAILED
