"""`fsmount mount`."""

from collections.abc import Sequence
from typing import Any

import click

from fsmount.cli import options, slips
from fsmount.cli.exec_command import CommandWithExec
from fsmount.cli.options import PATH, as_wrong_usage, option_for, with_options
from fsmount.cli.starting import start
from fsmount.plan.checks import OptionError
from fsmount.plan.kinds import CLONE
from fsmount.plan.resolve import resolve, resolve_config
from fsmount.plan.settings import SETTINGS


@click.command(cls=CommandWithExec)
@click.argument(
    "words", metavar="[SOURCE] MOUNTPOINT", nargs=-1, shell_complete=PATH.shell_complete
)
@with_options(options.NAMING_OPTIONS)
@with_options([option_for(each) for each in SETTINGS.values() if each.kinds != {CLONE}])
@with_options(options.PROCESS_OPTIONS)
def mount(words: tuple[str, ...], foreground: bool, command: Sequence[str], **given: Any) -> int:
    """Mount SOURCE on MOUNTPOINT, and return once it is usable.

    \b
    SOURCE is one of:
      URL, HOST:PATH or PATH         a git repository, archive, file or directory
      URI, with --remote             what a Remote Asset server fetches for it
      cas:HASH/SIZE, tree:HASH/SIZE  a Directory or Tree in the CAS of --remote
      outputs:                       Bazel's outputs, with --remote and --output-service
      keep:PDH[/dir], keep:UUID      an Arvados collection or project; keep: is all of them
      manifest:FILE                  a Keep manifest
      artifacts:LOCKFILE             a Fuchsia artifact lock
      cnb:REFERENCE                  a buildpacks asset cache

    Without SOURCE, the sources are those of --config, or of ~/.config/fsmount/config.toml.
    """
    if not 1 <= len(words) <= (1 if given["config"] else 2):
        raise click.UsageError("give SOURCE and MOUNTPOINT, or --config FILE and MOUNTPOINT")
    slips.check_mount_words(words, has_config=bool(given["config"]))
    settings = options.settings_in(given)
    source = options.take_source(words[0] if len(words) == 2 else "", given)
    with as_wrong_usage(OptionError):
        plan = (resolve if source.text else resolve_config)(PATH(words[-1]), source, settings)
    return start(plan, foreground, command)
