"""`fsmount resume`, which only a keeper and a daemon run. Later releases must take its options."""

import click

from fsmount.daemon import resuming


@click.command(hidden=True)
@click.option("--asked", is_flag=True, help="Read a config's settings again.")
@click.option("--trial", is_flag=True, help="Only check that the sources open.")
def resume(asked: bool, trial: bool) -> int:
    """Carry on with the mount that the socket on standard input hands over."""
    return resuming.resume(is_asked=asked, is_trial=trial)
