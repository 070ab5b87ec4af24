"""Runs the plain forms of `status` and `unmount` without click, which takes longer to import than
they take to run. Any other form, and so every mistake and all help, is left to click.
"""

from collections.abc import Callable, Sequence
from functools import partial

from fsmount.units import parse_path


def command_for(words: Sequence[str]) -> Callable[[], object] | None:
    flags = {word for word in words[1:] if word.startswith("-")}
    operands = [word for word in words[1:] if word not in flags]
    if len(operands) > 1 or "" in operands:
        return None
    if words[:1] == ["status"] and flags <= {"--json"}:
        return partial(_status, operands, flags)
    if words[:1] == ["unmount"] and operands and flags <= {"-z", "--lazy", "--if-dead"}:
        return partial(_unmount, operands[0], flags)
    return None


def _status(operands: list[str], flags: set[str]) -> int:
    from fsmount.cli.status_report import show_status

    return show_status(parse_path(operands[0]) if operands else None, as_json="--json" in flags)


def _unmount(operand: str, flags: set[str]) -> None:
    from fsmount.mounts.stopping import stop

    stop(parse_path(operand), lazy=bool(flags & {"-z", "--lazy"}), if_dead="--if-dead" in flags)
