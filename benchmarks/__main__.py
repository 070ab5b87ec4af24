import os
import platform
import sys

import click

from benchmarks import (
    archives,
    artifacts,
    build,
    clone,
    commands,
    edits,
    first_job,
    git,
    keep,
    laziness,
    million,
    outputs,
    profiles,
    remote_asset,
    restart,
    server,
    team,
)
from benchmarks.measure import Table

SUITES = {
    "first-job": first_job.every,
    "first-build": first_job.linux_build,
    "first-small": first_job.small,
    "first-search": first_job.linux_search,
    "team": team.runners,
    "speed": remote_asset.speed,
    "one-file": remote_asset.one_file,
    "scans": remote_asset.scans,
    "cached": remote_asset.cached,
    "commands": commands.speed,
    "large": remote_asset.large_file,
    "million": million.walks,
    "ten-million": million.ten_million,
    "restart": restart.every,
    "bounds": remote_asset.bounds,
    "build": build.kernel_object,
    "edits": edits.files,
    "edits-build": edits.build,
    "outputs": outputs.builds,
    "outputs-memory": outputs.memory,
    "profiles": profiles.scattered_files,
    "git": git.speed,
    "clone": clone.linux,
    "clone-small": clone.small,
    "laziness": laziness.everyday_tools,
    "archives": archives.speed,
    "tarball": archives.linux,
    "keep": keep.bounds,
    "server": server.speed,
    "server-crowd": server.crowd,
    "server-memory": server.memory,
    "artifacts": artifacts.update,
    "assets": artifacts.assets,
    "keep-scan": keep.scan,
    "keep-large": keep.large_file,
    "keep-million": keep.million,
}
_PARTS_OF_OTHERS = ("first-build", "first-small", "first-search", "one-file", "scans", "cached")
_READ_AHEADS = "/sys/class/bdi"


def _give_up_read_ahead() -> None:
    """fsmount raises a mount's read-ahead if it may. The peers do not, and only root may."""
    if os.geteuid() == 0 and os.access(_READ_AHEADS, os.W_OK):
        script = 'mount -o remount,bind,ro /sys && exec "$@"'
        os.execvp("unshare", ["unshare", "--mount", "sh", "-c", script, "sh", *sys.orig_argv])


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)))
@click.option("--rounds", default=5, show_default=True, help="Times are medians over these.")
def main(suites, rounds):
    """Run the named suites, or all of them, and print a Markdown table for each."""
    _give_up_read_ahead()
    print(
        f"{os.cpu_count()} cores, Linux {platform.release()}, Python {platform.python_version()}\n"
    )
    for name in suites or [name for name in SUITES if name not in _PARTS_OF_OTHERS]:
        table = Table()
        SUITES[name](table, rounds)
        table.print()


main(prog_name="./dev bench")
